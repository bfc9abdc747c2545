"""`IntegerWeight`: what the layouts share that multiply bytes by bytes."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.grid import Grid
from ..solvers.matrix import CompressedMatrix
from ..solvers.smoothing import per_column
from .kernels.language import LANES
from .kernels.launch import launch, threads_for
from .kernels.rounding import round_inputs, round_tokens
from .weight import PackedWeight, as_words

MOST_INTEGER_COLUMNS = 2**31 // 255**2  # so that no sum overflows


class Words(NamedTuple):
    """Inputs as a kernel reads them."""

    values: Tensor
    ranges: Tensor | None = None  # of each token, as `round_tokens` leaves them


def levels_of(matrix: CompressedMatrix) -> Tensor:
    """Return each code less its zero point, as `[rows, columns]`."""
    assert matrix.grid
    return matrix.entries[0].short() - matrix.grid.zero[0].short()


class IntegerWeight(PackedWeight):
    """It has one grid a row, and an activation grid."""

    row_grids: Tensor
    rounds_inputs = True

    def _grids(self, matrix: CompressedMatrix, columns: int) -> dict[str, Tensor]:
        """Inputs will be padded to so many `columns`."""
        grid, inputs = matrix.grid, self.header.activation
        assert grid and inputs
        limits = (limit * inputs.scale for limit in inputs.limits)
        buffers = {
            "input_grid": as_words(torch.tensor([inputs.scale, 1 / inputs.scale, *limits, inputs.zero])),
            "row_grids": as_words(torch.stack([grid.scale, grid.zero])),
        }
        if smoothing := inputs.smoothing:
            gains, means = (per_column(x, self.header.shape).flatten() for x in (smoothing.gains, smoothing.means))
            buffers["smoothing"] = as_words(F.pad(torch.stack([gains, means]), (0, columns - len(gains))))
            if means.any():
                buffers["mean_output"] = as_words(matrix.weight[0].double() @ (gains * means).double())
        return buffers

    def _with_mean_output(self, bias: Tensor) -> Tensor:
        """Add what the means that a smoothing takes away would have given."""
        words = self._buffers.get("mean_output")
        return bias if words is None else bias + words.view(torch.float32)

    def _matrix_of(self, levels: Tensor) -> CompressedMatrix:
        scale, zero = self.row_grids.view(torch.float32)
        grid = Grid(self.header.bits or 0, self.header.symmetric, self.header.group_size, scale, zero)
        return CompressedMatrix(torch.ones_like(levels, dtype=torch.bool), (levels + zero).byte(), grid)

    def _input_words(self, x: Tensor) -> Words | None:
        """An integer cannot be NaN, so inputs that hold one are left to the floats."""
        grid, codes = self.header.activation, torch.empty_like(x, dtype=torch.uint8)
        assert grid
        if grid.is_plain:
            return Words(codes) if self._round(x, codes, 1, x.numel(), is_planar=False) else None
        tokens, columns = x.numel() // x.shape[-1], x.shape[-1]
        ranges = x.new_empty(2 * (tokens + LANES))
        input_grid, smoothing = self._addresses("input_grid", "smoothing" if grid.smoothing else "input_grid")
        arguments = x.data_ptr(), codes.data_ptr(), input_grid, tokens, columns, smoothing, ranges.data_ptr()
        constants = grid.per_token, grid.smoothing is not None
        if launch(round_tokens, constants, threads_for(16 * x.numel()), *arguments, 2**grid.bits - 1):
            return None
        return Words(codes, ranges if grid.per_token else None)

    def _round(self, x: Tensor, out: Tensor, planes: int, values: int, is_planar: bool) -> bool:
        """Fill in the inputs' codes on the fixed range, and return whether all of them have one."""
        has_gains = "smoothing" in self._buffers
        input_grid, gains = self._addresses("input_grid", "smoothing" if has_gains else "input_grid")
        arguments = x.data_ptr(), out.data_ptr(), input_grid, planes, values, gains, x.shape[1] if has_gains else 0
        return not launch(round_inputs, (is_planar, has_gains), threads_for(16 * planes * values), *arguments)
