"""The one value type for a compressed matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..number_formats import Grid


@dataclass(frozen=True)
class CompressedMatrix:
    """Which weights are kept, and their values: codes on a grid, or floats where there is no grid.

    Tensors are `[..., rows, columns]`. A pruned weight's entry is the grid's zero point, or 0.
    """

    mask: Tensor
    entries: Tensor
    grid: Grid | None = None

    @property
    def weight(self) -> Tensor:
        return self.grid.decode(self.entries) if self.grid else self.entries

    @property
    def sparsity(self) -> float:
        return 1 - int(self.mask.count_nonzero()) / self.mask.numel()

    def map(self, function: Callable[..., Tensor], *others: "CompressedMatrix") -> "CompressedMatrix":
        """Apply a function that treats rows alike to every tensor, with its counterparts in `others`."""
        matrices = (self, *others)
        grid = self.grid and self.grid.map(function, *(other.grid for other in others if other.grid))
        return CompressedMatrix(function(*(m.mask for m in matrices)), function(*(m.entries for m in matrices)), grid)

    def replace_rows(self, where: Tensor, other: "CompressedMatrix") -> "CompressedMatrix":
        return self.map(lambda mine, theirs: torch.where(where[..., None], theirs, mine), other)
