"""`IntegerWeight`: what the layouts share that multiply bytes by bytes."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..number_formats import Grid
from ..solvers.activations import LEAST_STEP
from ..solvers.matrix import CompressedMatrix
from ..solvers.smoothing import per_column
from .kernels import forms
from .kernels.language import LANES, WORD
from .kernels.rounding import round_planes, round_tokens
from .kernels.team import threads_for
from .recycling import new_output
from .scope import scope
from .weight import FINISHING_WORK, PackedWeight, as_words

MOST_INTEGER_COLUMNS = 2**31 // 255**2  # so that no sum overflows
_ROWS_IN_CACHE = 64  # at a time, so that no float copy of the whole matrix is made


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
    if matrix.grid.format.bits < 8 or matrix.grid.format.symmetric:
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
        self._rounding_key = repr(inputs), inputs.per_token, inputs.smoothing and inputs.smoothing.to_bytes()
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
        assert self.header.format
        grid = Grid(self.header.format, scale, zero)
        return CompressedMatrix(torch.ones_like(levels, dtype=torch.bool), (levels + zero).byte(), grid)

    def _rounding(self) -> dict[str, Any]:
        """Return the kernels' `Rounding`."""
        assert self.header.activation
        tensors = {"grid": self._buffers.get("input_grid"), "smoothing": self._buffers.get("smoothing")}
        columns, top = max(self.header.shape[2], LANES), 2**self.header.activation.bits - 1
        return tensors | {"least_step": LEAST_STEP, "columns": columns, "top": top}

    def _rounded(self, x: Tensor, stride: int) -> Rounded | None:
        """Round tokens, each into `stride` bytes. An integer cannot be NaN, so inputs that hold one get nothing."""
        return scope.shared((self._rounding_key, stride), x, self._round, stride)

    def _round(self, x: Tensor, stride: int) -> Rounded | None:
        tokens = x.numel() // x.shape[-1]
        codes, ranges = (
            new_output((tokens, stride), torch.uint8),
            x.new_empty(2, tokens + LANES, dtype=torch.int32),
        )
        has_nan = self._launch(round_tokens, self._rounding)(
            threads_for(FINISHING_WORK * x.numel()),
            x=at_least_a_vector(x),
            out=codes,
            ranges=ranges,
            tokens=tokens,
            stride=stride,
        )
        return None if has_nan else Rounded(codes, ranges)

    def channel_gains(self, channels: int) -> Tensor | None:
        """Return those of a convolution's smoothing, as words."""
        smoothing = self._buffers.get("smoothing")
        return None if smoothing is None else smoothing[0, :channels]

    def _input_planes(self, x: Tensor) -> Tensor | None:
        """Round `[images, channels, *pixels]` to `[images, words, *pixels]`, if a kernel can."""
        images, channels, pixels = *x.shape[:2], x.shape[2:].numel()
        if pixels < LANES:
            return None
        gains, spare = self.channel_gains(channels), -channels % WORD
        if spare:
            x, gains = F.pad(x, (0, 0) * (x.ndim - 2) + (0, spare)), None if gains is None else F.pad(gains, (0, spare))
        words = x.new_empty(images, x.shape[1] // WORD, *x.shape[2:], dtype=torch.int32)
        has_nan = round_planes(
            threads_for(FINISHING_WORK * x.numel()),
            x=x,
            out=words,
            grid=self._buffers["input_grid"],
            gains=gains,
            images=images,
            channels=x.shape[1],
            pixels=pixels,
        )
        return None if has_nan else words

    def _input_range(self) -> tuple[float, int]:
        assert self.header.activation
        return self.header.activation.scale, self.header.activation.zero - forms.best_form().input_offset


def at_least_a_vector(x: Tensor) -> Tensor:
    return x if x.shape[-1] >= LANES else F.pad(x, (0, LANES - x.shape[-1]))
