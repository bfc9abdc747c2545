"""Static quantization of a layer's input, with the same grid search as for weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .grid import search_grid

BINS = 1 << 16


@dataclass(frozen=True)
class ActivationGrid:
    """Asymmetric, with one scale for the whole tensor."""

    bits: int
    scale: float
    zero: int

    def __call__(self, x: Tensor) -> Tensor:
        """Round to the grid. Gradients pass straight through the rounding."""
        if x.is_nested:
            return torch.nested.as_nested_tensor([self(part) for part in x.unbind()])
        levels = x.to(torch.promote_types(x.dtype, torch.float32)) / self.scale
        if not levels.requires_grad:
            return levels.clamp_(*self.limits).round_().mul_(self.scale).to(x.dtype)
        levels = levels.clamp(*self.limits)
        return ((levels + (levels.round() - levels).detach()) * self.scale).to(x.dtype)

    @property
    def limits(self) -> tuple[int, int]:
        """The lowest and highest multiple of the scale."""
        return -self.zero, 2**self.bits - 1 - self.zero


def histogram(x: Tensor) -> Tensor:
    """Count values by their bfloat16 bit pattern, which needs no range known in advance."""
    patterns = x.to(torch.bfloat16).contiguous().view(torch.uint16).flatten()
    return torch.bincount(patterns.int(), minlength=BINS).cpu()


def grid_from(counts: Tensor, bits: int, storage: torch.dtype) -> ActivationGrid:
    values, weights = _values_in(counts)
    grid = search_grid(values[None], bits, storage=storage, counts=weights)
    return ActivationGrid(bits, float(grid.scale.float()), int(grid.zero))


def squared_error(counts: Tensor, grid: ActivationGrid) -> float:
    """Return the mean squared error of rounding the values of this histogram."""
    values, weights = _values_in(counts)
    return float(((grid(values) - values).double().square() * weights).sum() / weights.sum().clamp(min=1))


def _values_in(counts: Tensor) -> tuple[Tensor, Tensor]:
    seen = counts > 0
    return torch.arange(BINS).to(torch.uint16).view(torch.bfloat16).float()[seen], counts[seen].float()
