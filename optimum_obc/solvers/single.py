"""`solve_layer`: the solvers, for one matrix on its own."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..config import OBCConfig
from ..config.settings import level_for, structure_settings
from ..errors import OBCError
from ..precision import fastest_products, full_precision
from .devices import solving_device
from .hessian import all_finite, invert
from .methods import solve
from .problem import Problem


@dataclass(frozen=True)
class LayerResult:
    """What `solve_layer` returns.

    Attributes:
        weight: The compressed matrix, with the shape, dtype and device of the original.
        relative_loss: `tr(ΔHΔᵀ) / tr(WHWᵀ)`, with the undamped Hessian.
        damping: The damping that was used. It is more than was asked if the Hessian is singular.
    """

    weight: Tensor
    relative_loss: float
    damping: float


@torch.no_grad()
@full_precision()
@fastest_products()
def solve_layer(weight: Tensor, hessian: Tensor, config: OBCConfig) -> LayerResult:
    """Compress one `[rows, columns]` matrix, given `hessian = 2XXᵀ/n`. Neither argument changes."""
    _check(weight, hessian, config)
    level = level_for(config).for_width(weight.shape[1])
    if misfit := level.misfit(weight.shape[1]):
        raise OBCError(f"This matrix cannot take {level}: {misfit}. Choose another pattern.")
    device = solving_device(weight.device)
    curvature = invert(hessian.detach().to(device)[None], level.damping, weight.dtype == torch.float64)
    dense = weight.detach().to(device).to(curvature.damped)[None]
    result = solve(Problem.alone(dense, curvature, level, weight.dtype)).weight.to(weight.dtype)
    loss, total = (float(curvature.row_losses(matrix).sum()) for matrix in (result - dense, dense))
    return LayerResult(result[0].to(weight.device), max(loss, 0) / total if total > 0 else 0.0, curvature.damping)


def _check(weight: Tensor, hessian: Tensor, config: OBCConfig) -> None:
    if not isinstance(config, OBCConfig):
        raise OBCError(f"config must be an OBCConfig, such as OBCConfig(bits=4), not {type(config).__name__}.")
    if config.budget or structure_settings(config):
        raise OBCError("A budget, and removing heads, neurons or channels, need a whole model. Use Compressor.")
    for name, tensor in (("weight", weight), ("hessian", hessian)):
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point() or tensor.ndim != 2 or not tensor.numel():
            raise OBCError(f"{name} must be a float tensor with two dimensions, neither of them empty.")
    columns = weight.shape[1]
    if hessian.shape != (columns, columns):
        raise OBCError(
            f"A weight with {columns} columns needs a {columns}×{columns} Hessian, not {list(hessian.shape)}."
        )
    if not all_finite(weight):
        raise OBCError("The weight holds NaN or infinity. Repair it first.")
