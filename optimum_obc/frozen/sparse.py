"""Weights without their zeros: floats in any pattern, or bytes in blocks of four against rounded inputs."""

import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..layers.kinds import Convolution, Layer
from ..solvers.matrix import CompressedMatrix
from . import chains
from .deferred import DeferredOutput, Finish
from .dense import BlockedBytes
from .integers import IntegerWeight, fits_in_bytes, levels_of
from .kernels import forms, sparse_rows
from .kernels.language import LANES, WORD
from .kernels.sparse import SLAB, ByteEntries, Entries, FloatEntries
from .kernels.sparse_planes import convolve_tiles
from .kernels.sparse_tiles import VECTORS, multiply_tiles
from .kernels.team import threads_for
from .recycling import new_output
from .taps import Conv, Taps, Window, keeps_size, taps_of, windows_of
from .weight import PackedWeight, as_words

_MOST_ROWS = 1536  # whose sums for a tile take 384 KB of the second-level cache
_LEAST_FLOAT_TOKENS = 8  # from which on a tile of them is faster than dense floats, at 75% zeros
_MOST_PATCHES = 1 << 18  # words of a convolution's patches at a time, which is 1 MB


class SparseFloats(PackedWeight):
    """`kernels/sparse.py` describes the layout."""

    starts: Tensor
    places: Tensor
    values: Tensor
    _per_word = 1  # weights
    _entries: Entries = FloatEntries()
    _TOKENS = (*range(1, sparse_rows.MOST_TOKENS + 1), LANES)

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        words = as_words(matrix.weight[0].float() + 0.0)  # which makes a negative zero plain
        return self._without_zeros(words[..., None])

    def _without_zeros(self, words: Tensor) -> dict[str, Tensor]:
        """Lay out `[rows, words, parts]`, where a word is the sum of its parts. Kernels need 16 rows and 16 words."""
        self._rows, self._words = max(LANES, len(words)), max(LANES, words.shape[1])
        words = F.pad(words, (0, 0, 0, -(-self._words // SLAB) * SLAB - words.shape[1], 0, self._rows - len(words)))
        segments, chain = words.unflatten(1, (-1, SLAB)).transpose(0, 1).contiguous().flatten(0, 1), 1
        if isinstance(self._entries, ByteEntries) and forms.best_form().sums_in_16_bits:
            chain = chains.best_length(segments)
            self._entries = ByteEntries(chain)
        arranged = chains.arrange(segments, chain)
        self._entry_count = int(arranged.starts[-1])
        return arranged._asdict()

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

    def _input_words(self, x: Tensor) -> tuple[Tensor, Tensor | None] | None:
        """Return `[tokens, words]` for `[tokens, columns]`, with their ranges if they are rounded."""
        missing = self._words - x.shape[-1]
        return (F.pad(x, (0, missing)) if missing else x).detach().view(torch.int32), None

    def _input_planes(self, x: Tensor) -> Tensor | None:
        """Return `[images, words, *pixels]` for `[images, channels, *pixels]`."""
        return x.detach().view(torch.int32)

    def _input_range(self) -> tuple[float, int]:
        """Return the planes' step, and their byte for 0."""
        return 1.0, 0

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        """Without the kernel for a few tokens, those get a dense copy, which is made when they first come."""
        if x.numel() < _LEAST_FLOAT_TOKENS * x.shape[-1] and not forms.best_form().is_wide:
            return F.linear(x, self.kept("dense", self._dense_floats), bias)
        return self._skipping_zeros(x, bias)

    def _dense_floats(self) -> Tensor:
        with torch.inference_mode(False):
            return self.floats()[0].float().contiguous()

    def _skipping_zeros(self, x: Tensor, bias: Tensor) -> Tensor | None:
        _, rows, columns = self.header.shape
        inputs = self._input_words(x)
        if inputs is None:
            return None
        tokens, y = x.numel() // columns, new_output((*x.shape[:-1], self._rows))
        arguments = {"x": inputs[0], "ranges": inputs[1], "y": y, "bias": self._padded(bias), "tokens": tokens}
        if tokens <= sparse_rows.MOST_TOKENS and forms.best_form().is_wide:
            entries = type(self._entries)()  # a row's entries lie side by side there, so they form no chains
            threads = threads_for(LANES * tokens * self._entry_count)
            self._launch(sparse_rows.multiply_rows, self._weight, entries=entries, run=tokens)(threads, **arguments)
        else:
            threads, tasks = self._tasks(-(-tokens // LANES))
            self._launch(multiply_tiles, self._weight, entries=self._entries)(threads, **tasks, **arguments)
        return y if rows == self._rows else y[..., :rows].contiguous()

    def convolve(self, x: Tensor, conv: Conv, bias: Tensor, defers: bool) -> Tensor | None:
        """Convolve contiguous images, whose pixels lie in the lanes as they are. Return nothing if they do not fit."""
        if x.shape[1] % self._per_word or self._words * self._per_word != self.header.shape[2]:
            return None
        planes = self._input_planes(x)
        if planes is None:
            return None
        owns_planes = self.rounds_inputs  # floats are the caller's, who may change them before a deferred use
        is_deferred = defers and owns_planes and self._rows == self.header.shape[1] and not torch.is_grad_enabled()
        if keeps_size(conv):
            image, window = x.shape[2:], (conv.kernel_size, conv.dilation)
        else:  # its patches are copied, and are then the planes of a 1×1 convolution
            zeros = int.from_bytes(bytes([self._input_range()[1] % 256] * WORD), signed=True)
            planes = windows_of(planes, Window.of(conv), zeros)
            image, window = planes.shape[2 - x.ndim :], ((1,) * (x.ndim - 2),) * 2
        if image.numel() < LANES:
            return None
        shape, finish = (len(x), self.header.shape[1], *image), Finish(torch.ones_like(bias), bias.clone())
        compute = partial(self._convolved, planes, taps_of(tuple(image), *window), shape)
        return DeferredOutput(shape, compute, finish) if is_deferred else compute(finish)

    def warm_up(self, kind: type[Layer]) -> None:
        super().warm_up(kind)
        _, rows, columns = self.header.shape
        if kind is Convolution and self._words * self._per_word == columns:
            ones = torch.ones(1, rows, LANES, dtype=torch.float32, device="cpu")
            planes = self._input_planes(ones.new_zeros(1, columns, LANES))  # the patches of one line of pixels
            assert planes is not None
            for skip in (None, ones) if self.rounds_inputs and self._rows == rows else (None,):
                finish = Finish(ones.new_ones(rows), ones.new_zeros(rows), skip)
                self._convolved(planes, taps_of((LANES,), (1,), (1,)), ones.shape, finish)

    def _convolved(self, planes: Tensor, taps: Taps, shape: tuple[int, ...], finish: Finish) -> Tensor:
        y, pixels = finish.bias.new_empty(shape[0], self._rows, *shape[2:]), math.prod(shape[2:])
        (step, zero), weight = self._input_range(), self._weight()
        size = len(y) if planes.is_contiguous() else max(1, _MOST_PATCHES * len(y) // planes.numel())
        for part in (slice(first, first + size) for first in range(0, len(y), size)):
            images = min(size, len(y) - part.start)
            threads, tasks = self._tasks(images * -(-pixels // LANES))
            convolve_tiles(
                threads,
                x=planes[part].contiguous(),
                y=y[part],
                gains=self._padded(finish.gain),
                bias=self._padded(finish.bias),
                entries=self._entries,
                skip=None if finish.skip is None else finish.skip[part],
                is_rectified=finish.is_rectified,
                step=step,
                zero=zero,
                images=images,
                planes=self._words // len(taps.shifts),
                pixels=pixels,
                **taps._asdict(),
                **weight,
                **tasks,
            )
        return y if shape[1] == self._rows else y[:, : shape[1]].contiguous()

    def _padded(self, bias: Tensor) -> Tensor:
        return bias if len(bias) >= self._rows else F.pad(bias, (0, self._rows - len(bias)))

    def _tasks(self, vectors: int) -> tuple[int, dict[str, Any]]:
        """Plan the tiles of so many vectors of tokens. Threads share the rows if they cannot share the tiles."""
        threads = threads_for(vectors * LANES * self._entry_count)
        is_even = vectors > 4 * threads * VECTORS or vectors % (threads * VECTORS) == 0
        chunks = 1 if is_even else threads
        chunks *= -(-self._rows // (chunks * _MOST_ROWS))
        chunk = -(-self._rows // (chunks * LANES)) * LANES
        return threads, {"vectors": vectors, "chunk": chunk}

    def _weight(self) -> dict[str, Any]:
        buffers = {name: self._buffers.get(name) for name in ("starts", "places", "values", "finish")}
        return buffers | {"words": self._words, "rows": self._rows, "entry_count": self._entry_count}


class SparseBytes(IntegerWeight, SparseFloats):
    """A block that could overflow a 16-bit sum is stored as several smaller ones, so every processor is exact."""

    _per_word = WORD
    _entries = ByteEntries()

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        assert matrix.grid
        levels = levels_of(matrix)
        entries = self._without_zeros(chains.safe_parts(levels))
        finish = torch.stack([levels.sum(1, dtype=torch.int32), as_words(matrix.grid.scale.flatten())], 1)
        return {**entries, "finish": F.pad(finish, (0, 0, 0, self._rows - len(finish))), **self._grids(matrix, levels)}

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        """A few tokens would leave the lanes empty. They get a dense copy, which is made when they first come."""
        if x.numel() < LANES * x.shape[-1] and (dense := self.kept("dense", self._dense_copy)):
            return dense.multiply(x, bias)
        return self._skipping_zeros(x, self._with_mean_output(bias))

    def _dense_copy(self) -> BlockedBytes | None:
        matrix = self.matrix()
        with torch.inference_mode(False):
            return BlockedBytes(matrix, self.header) if fits_in_bytes(matrix) else None

    def matrix(self) -> CompressedMatrix:
        return self._matrix_of(self._scattered(self.values[:-LANES, None].view(torch.int8).short()))

    def _input_words(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        rounded = self._rounded(x, self._words * WORD)
        return rounded and (rounded.codes.view(torch.int32), rounded.ranges)
