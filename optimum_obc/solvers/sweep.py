"""Rounding column by column, all rows at once. GPTQ and coordinate descent are the same loop: see `SweepTask`.

With the feedback of a Cholesky factor, later columns are taken to be still free, which is GPTQ. With the Hessian's own,
they are taken to be fixed, which is a cycle of coordinate descent. With a factor of the output Hessian as well, later
rows make up for earlier ones too.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..number_formats import Grid
from .backends import backend_for
from .matrix import CompressedMatrix
from .tasks import SweepTask


class Sweeper:
    """Sweeps in GPTQ's activation order, which has the inputs with the most energy first."""

    def __init__(self, hessian: Tensor) -> None:
        self._hessian, self._order = hessian, _by_energy(hessian)
        self._each_group = torch.arange(len(hessian), device=hessian.device)[:, None]

    def round(self, weight: Tensor, mask: Tensor, grid: Grid, output_blocks: Tensor | None = None) -> CompressedMatrix:
        """Run GPTQ on a given grid. `output_blocks` lie along the diagonal of `G`, as `[blocks, size, size]`."""
        if output_blocks is None:
            return self._sweep(CompressedMatrix(mask, weight, grid), self._onward_feedback)
        order, size = _by_energy(output_blocks), output_blocks.shape[-1]
        row_feedback = _onward(_sorted(output_blocks, order)).view(len(weight), -1, size, size)
        rows = (order + size * torch.arange(len(order), device=order.device)[:, None]).flatten()

        def in_order(matrix: CompressedMatrix, order: Tensor) -> CompressedMatrix:
            return matrix.map(lambda tensor: tensor.flatten(0, 1)[order].view(tensor.shape))

        start = in_order(CompressedMatrix(mask, weight, grid), rows)
        return in_order(self._sweep(start, self._onward_feedback, row_feedback), rows.argsort())

    def descend(self, weight: Tensor, start: CompressedMatrix) -> CompressedMatrix:
        """Move each code in turn to where the loss against `weight` is least."""
        wanted = CompressedMatrix(start.mask, weight, start.grid)
        return self._sweep(wanted, self._full_feedback, error=self._arranged(weight - start.weight))

    @cached_property
    def _onward_feedback(self) -> Tensor:
        return _onward(_sorted(self._hessian, self._order))

    @cached_property
    def _full_feedback(self) -> Tensor:
        return _normalized(_sorted(self._hessian, self._order))

    def _arranged(self, tensor: Tensor) -> Tensor:
        """Return the tensor as `[groups, columns, rows]`, in the order of the sweep."""
        if tensor.shape[-1] == 1:
            return tensor.mT.contiguous().expand(-1, self._order.shape[1], -1)
        return tensor.mT.contiguous()[self._each_group, self._order]

    def _sweep(
        self,
        wanted: CompressedMatrix,
        feedback: Tensor,
        row_feedback: Tensor | None = None,
        error: Tensor | None = None,
    ) -> CompressedMatrix:
        """`wanted` has the mask and the grid, and floats for its entries."""
        weight, grid = wanted.entries, wanted.grid
        assert grid
        if grid.offset is not None:
            weight = weight - grid.by_column(grid.offset, weight.shape[-1])
        operands = map(self._arranged, (weight, *grid.limits(wanted.mask)))
        task = SweepTask(*operands, grid.format.table(weight), feedback, row_feedback, error)  # type: ignore[call-arg]
        levels = backend_for(weight).sweep(task)[self._each_group, self._order.argsort(1)].mT
        return CompressedMatrix(wanted.mask, grid.codes_of(levels).contiguous(), grid)


def _by_energy(hessian: Tensor) -> Tensor:
    return hessian.diagonal(dim1=1, dim2=2).argsort(dim=1, descending=True, stable=True)


def _sorted(hessian: Tensor, order: Tensor) -> Tensor:
    rows = hessian[torch.arange(len(order), device=order.device)[:, None], order]
    return rows.gather(2, order[:, None].expand_as(hessian))


def _onward(hessian: Tensor) -> Tensor:
    return _normalized(torch.linalg.cholesky(hessian.flip(1, 2)).flip(1, 2).mT.contiguous())


def _normalized(feedback: Tensor) -> Tensor:
    diagonal = feedback.diagonal(dim1=1, dim2=2)
    feedback /= diagonal.clone()[..., None]
    diagonal.zero_()
    return feedback
