"""`IntegerWeight`: what the layouts share that multiply bytes by bytes."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.activations import LEAST_STEP
from ..solvers.grid import Grid
from ..solvers.matrix import CompressedMatrix
from ..solvers.smoothing import per_column
from .kernels.language import LANES
from .kernels.rounding import round_tokens
from .kernels.team import threads_for
from .weight import PackedWeight, as_words

MOST_INTEGER_COLUMNS = 2**31 // 255**2  # so that no sum overflows
_ROWS_IN_CACHE = 64
ROUNDING_WORK = 16  # multiply-adds that take as long as rounding one value


class Rounded(NamedTuple):
    """Tokens as `round_tokens` leaves them."""

    codes: Tensor
    ranges: Tensor


def levels_of(matrix: CompressedMatrix) -> Tensor:
    """Return each code less its zero point, as `[rows, columns]`."""
    assert matrix.grid
    return matrix.entries[0].short() - matrix.grid.zero[0].short()


def fits_in_bytes(matrix: CompressedMatrix) -> bool:
    """Return whether every level is a signed byte. Those of an asymmetric grid of 8 bits need not be."""
    assert matrix.grid
    if matrix.grid.bits < 8 or matrix.grid.symmetric:
        return True
    low, high = map(int, levels_of(matrix).aminmax())
    return -128 <= low and high < 128


def byte_levels_of(matrix: CompressedMatrix) -> Tensor:
    """Return levels that fit in bytes. A byte wraps around, so nothing wider is needed on the way."""
    assert matrix.grid
    return (matrix.entries[0] - matrix.grid.zero[0].byte()).view(torch.int8)


class IntegerWeight(PackedWeight):
    """It has one grid a row, and an activation grid."""

    row_grids: Tensor
    rounds_inputs = True

    def _grids(self, matrix: CompressedMatrix, levels: Tensor) -> dict[str, Tensor]:
        grid, inputs = matrix.grid, self.header.activation
        assert grid and inputs
        fixed = [inputs.scale, 1 / inputs.scale, *(limit * inputs.scale for limit in inputs.limits), inputs.zero]
        buffers = {"row_grids": as_words(torch.stack([grid.scale, grid.zero]))}
        if not inputs.per_token:
            buffers["input_grid"] = as_words(grid.scale.new_tensor(fixed, dtype=torch.float32))
        if smoothing := inputs.smoothing:
            gains, means = (per_column(x, self.header.shape).flatten() for x in (smoothing.gains, smoothing.means))
            buffers["smoothing"] = as_words(F.pad(torch.stack([gains, means]), (0, max(0, LANES - len(gains)))))
            if means.any():
                products = [part.float().mul_(gains * means).sum(1) for part in levels.split(_ROWS_IN_CACHE)]
                buffers["mean_output"] = as_words(torch.cat(products) * grid.scale.flatten())
        return buffers

    def _with_mean_output(self, bias: Tensor) -> Tensor:
        """Add what the means that a smoothing takes away would have given."""
        words = self._buffers.get("mean_output")
        return bias if words is None else bias + words.view(torch.float32)

    def _matrix_of(self, levels: Tensor) -> CompressedMatrix:
        scale, zero = self.row_grids.view(torch.float32)
        grid = Grid(self.header.bits or 0, self.header.symmetric, self.header.group_size, scale, zero)
        return CompressedMatrix(torch.ones_like(levels, dtype=torch.bool), (levels + zero).byte(), grid)

    def _rounded(self, x: Tensor, stride: int) -> Rounded | None:
        """Round tokens, each into `stride` bytes. An integer cannot be NaN, so inputs that hold one get nothing."""
        grid, columns = self.header.activation, x.shape[-1]
        assert grid
        tokens = x.numel() // columns
        codes, ranges = (
            x.new_empty(tokens, stride, dtype=torch.uint8),
            x.new_empty(2, tokens + LANES, dtype=torch.int32),
        )
        has_nan = round_tokens(
            threads_for(ROUNDING_WORK * tokens * columns),
            x=x if columns >= LANES else F.pad(x, (0, LANES - columns)),
            out=codes,
            ranges=ranges,
            grid=self._buffers.get("input_grid"),
            smoothing=self._buffers.get("smoothing"),
            least_step=LEAST_STEP,
            tokens=tokens,
            columns=max(columns, LANES),
            stride=stride,
            top=2**grid.bits - 1,
        )
        return None if has_nan else Rounded(codes, ranges)
