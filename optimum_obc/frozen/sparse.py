"""Weights without their zeros: floats in any pattern, or bytes in blocks of four against rounded inputs."""

import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.matrix import CompressedMatrix
from . import chains
from .deferred import DeferredOutput, Finish
from .integers import IntegerWeight, Words, levels_of
from .kernels import forms
from .kernels.language import LANES, VECTOR
from .kernels.launch import launch, scratch_for, threads_for
from .kernels.sparse import SLAB
from .kernels.sparse_rows import ROWS_PER_TASK, multiply_rows
from .kernels.sparse_tiles import TILE, VECTORS, multiply_tiles
from .taps import Conv, Taps, keeps_size, taps_of, windows_of
from .weight import PackedWeight, as_words

_MOST_FEW = 4  # tokens whose slabs fit in registers together
_MOST_ROWS = 1536  # whose sums for a tile stay in the second-level cache
_MOST_PATCHES = 1 << 18  # words of a convolution's patches at a time


class SparseFloats(PackedWeight):
    """`kernels/sparse.py` describes the layout."""

    starts: Tensor
    places: Tensor
    values: Tensor
    finish: Tensor
    _per_word = 1  # weights
    _chain = 0
    _fill = 0  # the input word that stands for zeros

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        words = as_words(matrix.weight[0].float() + 0.0)  # which makes a negative zero plain
        return self._without_zeros(words[..., None]) | {"finish": words.new_empty(0)}

    def _without_zeros(self, words: Tensor) -> dict[str, Tensor]:
        """Lay out `[rows, words, parts]`, where a word is the sum of its parts. Kernels need 16 rows and 16 words."""
        self._rows, self._words = max(LANES, len(words)), max(LANES, words.shape[1])
        words = F.pad(words, (0, 0, 0, -(-self._words // SLAB) * SLAB - words.shape[1], 0, self._rows - len(words)))
        by_slab = words.unflatten(1, (-1, SLAB)).transpose(0, 1).contiguous()
        kept = by_slab != 0
        starts, values = F.pad(kept.flatten(2).sum(2).flatten().cumsum(0), (1, 0)), by_slab[kept]
        places = torch.arange(SLAB, dtype=torch.uint8)[:, None].expand_as(by_slab).masked_select(kept)
        if self._chain and forms.best_form().sums_in_16_bits:
            self._chain = chains.best_length(starts, values)
        starts, targets = chains.arrange(starts, values, self._chain)
        self._entries = int(starts[-1])
        padded = (x.new_zeros(self._entries + LANES).index_copy_(0, targets, x) for x in (places, values))
        return dict(zip(("starts", "places", "values"), (starts.int(), *padded), strict=True))

    def _scattered(self, values: Tensor) -> Tensor:
        """Return the matrix, given `[entries, weights in a word]`."""
        segments = torch.repeat_interleave(self.starts.diff()).long()
        slabs, rows = segments // self._rows, segments % self._rows
        indices = rows * self._words + slabs * SLAB + self.places[:-LANES]
        words = values.new_zeros(self._rows * self._words, self._per_word).index_add_(0, indices, values)
        return words.view(1, self._rows, -1)[:, : self.header.shape[1], : self.header.shape[2]]

    def matrix(self) -> CompressedMatrix:
        weight = self._scattered(self.values[:-LANES, None].view(torch.float32)).to(self.header.dtype)
        return CompressedMatrix(weight != 0, weight)

    def _input_words(self, x: Tensor) -> Words | None:
        """Return `[tokens, words]` for `[tokens, columns]`."""
        return Words(x)

    def _input_planes(self, x: Tensor) -> Tensor | None:
        """Return `[images, words, *pixels]` for `[images, channels, *pixels]`."""
        return x

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        _, rows, columns = self.header.shape
        tokens, missing = x.numel() // columns, self._words * self._per_word - columns
        words = self._input_words(F.pad(x, (0, missing)) if missing else x)
        if words is None:
            return None
        y, bias = x.new_empty((*x.shape[:-1], self._rows)), self._padded(bias)
        operands, per_token = self._operands(words, y, bias, tokens), words.ranges is not None
        if tokens <= _MOST_FEW and forms.best_form().lanes == LANES:
            threads = threads_for(16 * tokens * self._entries)
            scratch = scratch_for(threads, ROWS_PER_TASK * tokens * VECTOR)
            launch(multiply_rows, (min(self._chain, 1), tokens, per_token), threads, *operands, *scratch)
        else:
            self._multiply_tiles(operands, -(-tokens // LANES), per_token=per_token)
        return y if rows == self._rows else y[..., :rows].contiguous()

    def convolve(self, x: Tensor, conv: Conv, bias: Tensor, defers: bool) -> Tensor | None:
        """Convolve contiguous images, whose pixels lie in the lanes as they are. Return nothing if they do not fit."""
        if x.shape[1] % self._per_word or self._words * self._per_word != self.header.shape[2]:
            return None
        planes = self._input_planes(x)
        if planes is None:
            return None
        is_deferred = defers and planes is not x and self._rows == self.header.shape[1] and not torch.is_grad_enabled()
        if keeps_size(conv):
            image, window = x.shape[2:], (conv.kernel_size, conv.dilation)
        else:  # its patches are copied, and are then the planes of a 1×1 convolution
            planes = windows_of(planes, conv, self._fill)
            image, window = planes.shape[2 - x.ndim :], ((1,) * (x.ndim - 2),) * 2
        if image.numel() < LANES:
            return None
        shape, finish = (len(x), self.header.shape[1], *image), Finish(torch.ones_like(bias), bias.clone())
        compute = partial(self._convolved, planes, taps_of(tuple(image), *window), shape)
        return DeferredOutput(shape, compute, finish) if is_deferred else compute(finish)

    def _convolved(self, planes: Tensor, taps: Taps, shape: tuple[int, ...], finish: Finish) -> Tensor:
        y, pixels = finish.bias.new_empty(shape[0], self._rows, *shape[2:]), math.prod(shape[2:])
        gain, bias = self._padded(finish.gain), self._padded(finish.bias)
        reading = self._words // len(taps.shifts), taps.shifts.data_ptr(), taps.masks.data_ptr(), self._fill
        step = len(y) if planes.is_contiguous() else max(1, _MOST_PATCHES * len(y) // planes.numel())
        for first in range(0, len(y), step):
            part = planes[first : first + step].contiguous()
            operands, vectors = self._operands(Words(part), y[first], bias, pixels), len(part) * -(-pixels // LANES)
            skip = 0 if finish.skip is None else finish.skip[first].data_ptr()
            self._multiply_tiles(operands, vectors, *reading, gain.data_ptr(), skip, finish.is_rectified)
        return y if shape[1] == self._rows else y[:, : shape[1]].contiguous()

    def _padded(self, bias: Tensor) -> Tensor:
        return bias if len(bias) >= self._rows else F.pad(bias, (0, self._rows - len(bias)))

    def _multiply_tiles(self, operands: tuple[int, ...], vectors: int, *planes: int, per_token: bool = False) -> None:
        """Run the kernel on so many vectors of tokens. Threads share the rows if they cannot share the tiles."""
        threads = threads_for(vectors * LANES * self._entries)
        is_even = vectors > 4 * threads * VECTORS or vectors % (threads * VECTORS) == 0
        chunks = 1 if is_even else threads
        chunks *= -(-self._rows // (chunks * _MOST_ROWS))
        chunk = -(-self._rows // (chunks * LANES)) * LANES
        scratch = scratch_for(threads, (SLAB + LANES + chunk) * TILE)
        constants = self._chain, bool(planes), per_token
        launch(multiply_tiles, constants, threads, *operands, vectors, chunk, *scratch, *planes)

    def _operands(self, x: Words, y: Tensor, bias: Tensor, tokens: int) -> tuple[int, ...]:
        own = self._addresses("starts", "places", "values", "finish")
        ranges = 0 if x.ranges is None else x.ranges.data_ptr()
        return x.values.data_ptr(), y.data_ptr(), bias.data_ptr(), *own, tokens, self._words, self._rows, ranges


class SparseBytes(IntegerWeight, SparseFloats):
    """A block that could overflow a 16-bit sum is stored as several smaller ones, so every processor is exact."""

    _per_word = 4
    _chain = 1

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        grid, inputs, levels = matrix.grid, self.header.activation, levels_of(matrix)
        assert grid and inputs
        step, zero = (1.0, 1) if inputs.per_token else (inputs.scale, inputs.zero)  # a token's own join in the kernel
        scale = as_words(grid.scale[0, :, 0].double() * step)
        finish = torch.stack([-zero * levels.sum(1, dtype=torch.int32), scale], 1)
        self._fill = int.from_bytes(bytes([inputs.zero] * 4), signed=True)
        entries = self._without_zeros(chains.safe_parts(levels))
        finish = F.pad(finish, (0, 0, 0, self._rows - len(finish)))
        return {**entries, "finish": finish, **self._grids(matrix, self._words * self._per_word)}

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        return super().multiply(x, self._with_mean_output(bias))

    def matrix(self) -> CompressedMatrix:
        return self._matrix_of(self._scattered(self.values[:-LANES, None].view(torch.int8).short()))

    def _input_planes(self, x: Tensor) -> Tensor | None:
        pixels = x.shape[2:].numel()
        if pixels < LANES:
            return None
        words = x.new_empty(len(x), x.shape[1] // 4, *x.shape[2:], dtype=torch.int32)
        return words if self._round(x, words, words.numel() // pixels, pixels, is_planar=True) else None
