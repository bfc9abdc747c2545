"""`IntegerWeight`: what the layouts share that multiply bytes by bytes."""

import torch
from torch import Tensor

from ..solvers.grid import Grid
from ..solvers.matrix import CompressedMatrix
from .kernels.launch import launch, threads_for
from .kernels.rounding import round_inputs
from .weight import PackedWeight, as_words

MOST_INTEGER_COLUMNS = 2**31 // 255**2  # so that no sum overflows


def levels_of(matrix: CompressedMatrix) -> Tensor:
    """Return each code less its zero point, as `[rows, columns]`."""
    assert matrix.grid
    return matrix.entries[0].short() - matrix.grid.zero[0].short()


class IntegerWeight(PackedWeight):
    """It has one grid a row, and an activation grid."""

    row_grids: Tensor
    rounds_inputs = True

    def _grids(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        grid, inputs = matrix.grid, self.header.activation
        assert grid and inputs
        limits = (limit * inputs.scale for limit in inputs.limits)
        return {
            "input_grid": as_words(torch.tensor([inputs.scale, 1 / inputs.scale, *limits, inputs.zero])),
            "row_grids": as_words(torch.stack([grid.scale, grid.zero])),
        }

    def _matrix_of(self, levels: Tensor) -> CompressedMatrix:
        scale, zero = self.row_grids.view(torch.float32)
        grid = Grid(self.header.bits or 0, self.header.symmetric, self.header.group_size, scale, zero)
        return CompressedMatrix(torch.ones_like(levels, dtype=torch.bool), (levels + zero).byte(), grid)

    def _input_words(self, x: Tensor) -> Tensor | None:
        return self._rounded(x, torch.empty_like(x, dtype=torch.uint8), 1, x.numel(), is_planar=False)

    def _rounded(self, x: Tensor, out: Tensor, planes: int, values: int, is_planar: bool) -> Tensor | None:
        """Fill in the inputs' codes. An integer cannot be NaN, so inputs that hold one are left to the floats."""
        arguments = x.data_ptr(), out.data_ptr(), *self._addresses("input_grid"), planes, values
        has_nan = launch(round_inputs, (is_planar,), threads_for(16 * planes * values), *arguments)
        return None if has_nan else out
