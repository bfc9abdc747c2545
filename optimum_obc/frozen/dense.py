"""Dense bytes against rounded inputs, in our own kernels."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.matrix import CompressedMatrix
from .chains import lazy_zeros
from .integers import IntegerWeight, at_least_a_vector, byte_levels_of
from .kernels import forms
from .kernels.dense import CHAIN, MOST_IN_16_BITS, multiply_bytes, multiply_few, multiply_one, take_excess
from .kernels.finishing import STREAMS
from .kernels.language import BAND, LANES, VECTOR
from .kernels.team import TASKS_PER_THREAD, threads_for
from .recycling import new_output
from .weight import Ending, as_words

_MOST_FEW_TOKENS = 16  # that each thread rounds for itself, to save a launch
_MOST_TASK_TOKENS = 96  # whose bytes stay in the second-level cache while the weights pass
_TILES = 12  # tokens, which every form takes in whole tiles
_READING = 8  # reading the weights from memory takes about as long as multiplying so many tokens
# The share of words that may need a correction for overflow. With more, adding two words in 16 bits saves no time.
_MOST_EXCESS = 0.1


class BlockedBytes(IntegerWeight):
    """`kernels/dense.py` describes the layout."""

    levels: Tensor
    starts: Tensor
    places: Tensor
    excess: Tensor
    _TOKENS = 1, 2, _MOST_FEW_TOKENS + 1

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        assert matrix.grid
        levels = byte_levels_of(matrix)
        grids, (rows, columns) = self._grids(matrix, levels), levels.shape
        self._sizes = {"blocks": -(-rows // LANES), "chains": -(-columns // CHAIN)}
        padded = F.pad(levels, (0, -columns % CHAIN, 0, -rows % LANES)).contiguous()

        totals, scales = levels.sum(1, dtype=torch.int32), as_words(matrix.grid.scale.flatten())
        finish = torch.stack([totals, scales, grids.pop("mean_output", torch.zeros_like(totals))])
        finish = F.pad(finish, (0, -rows % LANES)).view(3, -1, LANES).transpose(0, 1)
        is_narrow = 2 * max(abs(int(x)) for x in levels.aminmax()) <= MOST_IN_16_BITS
        blocked = self._blocked(padded, 2 if is_narrow and forms.best_form().sums_in_16_bits else 1)
        if self._run == 2 and blocked["excess"].nbytes > _MOST_EXCESS * padded.nbytes:
            blocked = self._blocked(padded, 1)
        return {**blocked, "finish": finish, **grids}

    def _blocked(self, padded: Tensor, run: int) -> dict[str, Tensor]:
        self._run, form, blocks = run, forms.best_form(), self._sizes["blocks"]
        spans = padded.view(torch.int32 if form.span == 4 else torch.int64).view(blocks, LANES, -1)
        levels = (
            spans.mT.clone(memory_format=torch.contiguous_format).view(torch.int8).view(blocks, -1, LANES, form.span)
        )
        room = levels.numel() // VECTOR
        starts, places, excess = (lazy_zeros(size, np.int32) for size in (blocks + 1, room, room * LANES))
        if form.sums_in_16_bits:
            tensors = {"levels": levels, "starts": starts, "places": places, "excess": excess}
            take_excess(1, **tensors, **self._sizes, excess_count=room, run=run)
        count = int(starts[-1])
        return {
            "levels": levels,
            "starts": starts,
            "places": places[:count].clone(),
            "excess": excess[: count * LANES].clone(),
        }

    def matrix(self) -> CompressedMatrix:
        (_, rows, columns), levels = self.header.shape, self.levels.clone()
        if len(self.places):
            owners = torch.repeat_interleave(self.starts.diff())
            levels[owners, self.places] += self.excess.view(torch.int8).view(-1, *levels.shape[2:])
        return self._matrix_of(levels.transpose(1, 2).reshape(1, len(levels) * LANES, -1)[:, :rows, :columns])

    def _weight(self) -> dict[str, Any]:
        tensors = {name: self._buffers[name] for name in ("levels", "starts", "places", "excess", "finish")}
        return (
            tensors | self._sizes | {"excess_count": len(self.places), "rows": self.header.shape[1], "run": self._run}
        )

    def _for_few(self) -> dict[str, Any]:
        return self._weight() | self._rounding() | {"stride": stride_for(self.header.shape[2])}

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        return self.apply_to(x, Ending(bias))

    def apply_to(self, x: Tensor, ending: Ending) -> Tensor | None:
        (_, rows, columns), (bias, activation, skip) = self.header.shape, ending
        tokens, y = x.numel() // columns, new_output((*x.shape[:-1], rows))
        threads = self._threads(tokens)
        if tokens <= _MOST_FEW_TOKENS:
            kernel, streams = (multiply_one, STREAMS) if tokens == 1 else (multiply_few, 1)
            has_nan = self._launch(kernel, self._for_few)(
                threads,
                x=at_least_a_vector(x),
                y=y,
                bias=bias,
                activation=activation,
                skip=skip,
                tokens=tokens,
                task_blocks=self._sizes["blocks"] // (threads * TASKS_PER_THREAD * streams),
            )
            return None if has_nan else y

        stride = stride_for(columns)
        rounded = self._rounded(x, stride)
        if rounded is None:
            return None
        self._launch(multiply_bytes, self._weight)(
            threads,
            x=rounded.codes,
            ranges=rounded.ranges,
            y=y,
            bias=bias,
            activation=activation,
            skip=skip,
            tokens=tokens,
            stride=stride,
            **self._tasks(tokens, threads),
        )
        return y

    def _threads(self, tokens: int) -> int:
        return threads_for((tokens + _READING) * self.header.shape[1] * self.header.shape[2] // 4)

    def _tasks(self, tokens: int, threads: int) -> dict[str, int]:
        parts = -(-tokens // _MOST_TASK_TOKENS)
        return {
            "task_tokens": min(tokens, -(-tokens // (parts * _TILES)) * _TILES),
            "task_blocks": max(1, self._sizes["blocks"] * parts // (threads * TASKS_PER_THREAD * BAND)) * BAND,
        }


def stride_for(columns: int) -> int:
    """Return the bytes for a token: an odd number of lines, so that tokens use all the cache's sets."""
    return (-(-columns // VECTOR) | 1) * VECTOR
