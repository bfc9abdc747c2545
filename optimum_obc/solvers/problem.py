"""One layer's problem, as every solver receives it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..config.level import Level
from ..distributed import SINGLE_PROCESS, ProcessGroup
from .grid import Grid, search_grid
from .hessian import Curvature, Spectrum
from .matrix import CompressedMatrix


@dataclass(frozen=True)
class Problem:
    """Find a matrix of this level close to `weight`, which is `[groups, rows, columns]`.

    With several processes, each process holds its part of every group's rows.
    The loss is `tr(G Δ H Δᵀ)`. Without an `output_hessian`, `G` is the identity and rows are independent.
    """

    weight: Tensor
    support: Tensor  # False where a weight has to be zero
    curvature: Curvature
    level: Level
    storage: torch.dtype  # the model's dtype
    processes: ProcessGroup = SINGLE_PROCESS
    progress: Callable[[float], None] = lambda share: None  # told of finished shares of a greedy run
    output_hessian: Tensor | None = None  # G: [groups, rows, rows]
    output_spectrum: Spectrum | None = None  # of G, if that is known already
    is_lenient: bool = False  # whether one sweep of GPTQ is enough for the level's bits
    is_thorough: bool = False  # whether coupled rows get the most care, whatever their level needs

    @cached_property
    def group(self) -> Tensor:
        """Each row's group, once groups and rows are flattened."""
        groups, rows, _ = self.weight.shape
        return torch.arange(groups, device=self.weight.device).repeat_interleave(rows)

    def times_hessians(self, change: Tensor) -> Tensor:
        """Return `G Δ H`, which is half the gradient of the damped loss at an error `Δ`."""
        product = change @ self.curvature.damped
        return product if self.output_hessian is None else self.output_hessian @ product

    def row_losses(self, matrix: CompressedMatrix) -> Tensor:
        """Return each row's own loss, for the weights as the model will hold them."""
        return self.curvature.row_losses(matrix.weight.to(self.storage).to(self.weight.dtype) - self.weight)

    def loss(self, matrix: CompressedMatrix) -> float:
        if self.output_hessian is not None:
            error = matrix.weight.to(self.storage).to(self.weight.dtype) - self.weight
            return float((self.times_hessians(error) * error).sum(dtype=torch.float64))
        return float(self.processes.sum(self.row_losses(matrix).sum()))

    def best(self, first: CompressedMatrix, *others: CompressedMatrix) -> CompressedMatrix:
        """Return each row from the candidate that does best on it."""
        least = self.row_losses(first)
        for other in others:
            losses = self.row_losses(other)
            first, least = first.replace_rows(losses < least, other), torch.fmin(losses, least)
        return first

    def searched_grid(self, weight: Tensor) -> Grid:
        assert self.level.bits
        return search_grid(weight, self.level.bits, self.level.symmetric, self.level.group_size, self.storage)
