"""Rounding column by column, all rows at once. GPTQ and coordinate descent are the same loop.

Column `j` is set to the grid point nearest to `w[j] + feedback[j] · (w - ŵ)`. With the feedback of a
Cholesky factor, later columns are taken to be still free, which is GPTQ. With the Hessian's own, they
are taken to be fixed, which is a cycle of coordinate descent.
"""

from functools import cached_property

import torch
from torch import Tensor

from .grid import Grid
from .matrix import CompressedMatrix

_BLOCK = 64


class Sweeper:
    """Sweeps that visit the columns in one order, `[groups, columns]`, for all the rows of a group."""

    def __init__(self, hessian: Tensor, order: Tensor) -> None:
        self.order = order
        self._each_group = torch.arange(len(order), device=order.device)[:, None]
        self._hessian = hessian[self._each_group, order].gather(2, order[:, None].expand_as(hessian))

    @classmethod
    def by_diagonal(cls, hessian: Tensor) -> "Sweeper":
        """Make a sweeper in GPTQ's activation order, with the inputs that have the most energy first."""
        return cls(hessian, hessian.diagonal(dim1=1, dim2=2).argsort(dim=1, descending=True, stable=True))

    def round(self, weight: Tensor, mask: Tensor, grid: Grid) -> CompressedMatrix:
        """Run GPTQ on a given grid."""
        return self._sweep(weight, mask, grid, None)

    def descend(self, weight: Tensor, start: CompressedMatrix) -> CompressedMatrix:
        """Move each code in turn to where the loss against `weight` is least."""
        assert start.grid
        return self._sweep(weight, start.mask, start.grid, start.weight)

    @cached_property
    def _onward_feedback(self) -> Tensor:
        factor = torch.linalg.cholesky(self._hessian.flip(1, 2)).flip(1, 2).mT
        return _normalized(factor.contiguous())

    @cached_property
    def _full_feedback(self) -> Tensor:
        return _normalized(self._hessian.clone())

    def _arranged(self, tensor: Tensor) -> Tensor:
        """Return the tensor as `[groups, columns, rows]`, in the order of the sweep."""
        if tensor.shape[-1] == 1:
            return tensor.mT.contiguous().expand(-1, self.order.shape[1], -1)
        return tensor.mT.contiguous()[self._each_group, self.order]

    def _sweep(self, weight: Tensor, mask: Tensor, grid: Grid, start: Tensor | None) -> CompressedMatrix:
        columns = weight.shape[-1]
        scale, zero = grid.spread(columns)
        low, high = -zero, grid.top - zero
        if not mask.all():
            low, high = low * mask, high * mask
        feedback = self._onward_feedback if start is None else self._full_feedback
        w, scale, low, high = (self._arranged(tensor) for tensor in (weight, scale, low, high))
        error = torch.zeros_like(w) if start is None else self._arranged(weight - start)
        levels = torch.empty_like(w)

        for first in range(0, columns, _BLOCK):
            block = slice(first, first + _BLOCK)
            seen = slice(first if start is None else columns)
            wanted = torch.baddbmm(w[:, block], feedback[:, block, seen], error[:, seen])
            before, change = error[:, block], torch.zeros_like(wanted)
            per_column = (wanted, feedback[:, block, block], w[:, block] - before, change, levels[:, block])
            limits = (scale[:, block], low[:, block], high[:, block])
            views = zip(*(tensor.split(1, 1) for tensor in per_column + limits), strict=True)
            for j, (value, coupling, old, moved, level, step, least, most) in enumerate(views):
                value.baddbmm_(coupling[..., :j], change[:, :j])
                torch.clamp(value.div_(step).round_(), least, most, out=level)
                torch.addcmul(old, level, step, value=-1, out=moved)
            before += change

        codes = levels[self._each_group, self.order.argsort(1)].mT + zero
        return CompressedMatrix(mask, codes.to(torch.uint8).contiguous(), grid)


def _normalized(feedback: Tensor) -> Tensor:
    diagonal = feedback.diagonal(dim1=1, dim2=2)
    feedback /= diagonal.clone()[..., None]
    diagonal.zero_()
    return feedback
