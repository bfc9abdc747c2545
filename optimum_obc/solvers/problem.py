"""One layer's problem, as every solver receives it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..config.level import Level
from ..distributed import SINGLE_PROCESS, ProcessGroup
from ..number_formats import Grid, Integers
from .hessian import Curvature, Spectrum
from .matrix import CompressedMatrix
from .output_hessian import times
from .recipe import Recipe, Solver
from .scales import range_grid, search_grid, weighted_search


@dataclass(frozen=True)
class Problem:
    """Find a matrix of the recipe's level close to `weight`, which is `[groups, rows, columns]`.

    With several processes, each process holds its part of every group's rows.
    The loss is `tr(G Δ H Δᵀ)`. Without an `output_hessian`, `G` is the identity and rows are independent.
    """

    weight: Tensor
    support: Tensor  # False where a weight has to be zero
    curvature: Curvature
    recipe: Recipe
    storage: torch.dtype  # the model's dtype
    processes: ProcessGroup = SINGLE_PROCESS
    progress: Callable[[float], None] = lambda share: None  # told of finished shares of a greedy run
    output_hessian: Tensor | None = None  # G
    output_spectrum: Spectrum | None = None  # of G, if that is known already
    peak: Tensor | None = None  # the largest weight of the layers that a server fuses with this one

    @classmethod
    def alone(cls, weight: Tensor, curvature: Curvature, level: Level, storage: torch.dtype) -> "Problem":
        recipe = Recipe.alone(level)
        return cls(weight, support_of(weight, recipe), curvature, recipe, storage)

    @property
    def level(self) -> Level:
        return self.recipe.level

    @cached_property
    def group(self) -> Tensor:
        """Each row's group, once groups and rows are flattened."""
        groups, rows, _ = self.weight.shape
        return torch.arange(groups, device=self.weight.device).repeat_interleave(rows)

    def times_hessians(self, change: Tensor) -> Tensor:
        """Return `G Δ H`, which is half the gradient of the damped loss at an error `Δ`."""
        product = change @ self.curvature.damped
        return product if self.output_hessian is None else times(self.output_hessian, product)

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
        """Plain integers get the paper's search, unless they are swept only once."""
        format, is_swept = self.recipe.format, self.recipe.solver is Solver.SWEEP
        assert format
        if is_swept and self.level.has_fine_grid:
            return range_grid(weight, format, self.storage)
        if isinstance(format, Integers) and not (is_swept or self.level.scheme):
            return search_grid(weight, format, self.storage)
        return weighted_search(weight, format, self.curvature.damped.diagonal(dim1=1, dim2=2), self.storage, self.peak)


def support_of(weight: Tensor, recipe: Recipe) -> Tensor:
    """A weight that is zero stays so, in any format that can say zero."""
    return weight != 0 if not recipe.format or recipe.format.has_zero else torch.ones_like(weight, dtype=torch.bool)
