"""Weights without their zeros: floats in any pattern, or bytes in blocks of four against rounded inputs."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..solvers.grid import Grid
from ..solvers.matrix import CompressedMatrix
from .kernels import sparse as kernels
from .kernels.language import LANES, VECTOR
from .kernels.launch import launch, threads_for
from .kernels.sparse import SLAB
from .weight import PackedWeight, as_words

_MOST_SINGLY = 2  # tokens that are multiplied one by one
_MOST_ROWS = 1536  # whose sums for a tile stay in the second-level cache
_MOST_PATCHES = 1 << 22  # words of a convolution's patches at a time
MOST_INTEGER_COLUMNS = 2**31 // 255**2  # so that no sum overflows


class SparseFloats(PackedWeight):
    """`kernels/sparse.py` describes the layout."""

    starts: Tensor
    places: Tensor
    values: Tensor
    finish: Tensor
    _per_word = 1  # weights

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        words = as_words(matrix.weight[0].float() + 0.0)  # which makes a negative zero plain
        return self._without_zeros(words[..., None]) | {"finish": words.new_zeros(len(words), 3)}

    def _without_zeros(self, words: Tensor) -> dict[str, Tensor]:
        """Lay out `[rows, words, parts]`, where a word is the sum of its parts. Kernels need 16 rows and 16 words."""
        self._rows, self._words = max(LANES, len(words)), max(LANES, words.shape[1])
        words = F.pad(words, (0, 0, 0, -(-self._words // SLAB) * SLAB - words.shape[1], 0, self._rows - len(words)))
        by_slab = words.unflatten(1, (-1, SLAB)).transpose(0, 1).contiguous()
        kept = by_slab != 0
        starts = F.pad(kept.flatten(2).sum(2).flatten().cumsum(0), (1, 0)).int()
        places = torch.arange(SLAB, dtype=torch.uint8)[:, None].expand_as(by_slab).masked_select(kept)
        return {"starts": starts, "places": F.pad(places, (0, LANES)), "values": F.pad(by_slab[kept], (0, LANES))}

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

    def _input_words(self, x: Tensor) -> Tensor | None:
        """Return `[tokens, words]` for `[tokens, columns]`."""
        return x

    def _input_planes(self, x: Tensor, padding: list[int], mode: str) -> Tensor | None:
        """Return padded images of `[images, words, *pixels]`."""
        return F.pad(x, padding, mode) if any(padding) else x

    def multiply(self, x: Tensor, bias: Tensor | None) -> Tensor | None:
        tokens, rows, missing = len(x), self.header.shape[1], self._words * self._per_word - x.shape[1]
        words = self._input_words((F.pad(x, (0, missing)) if missing else x).contiguous())
        if words is None:
            return None
        y, finish = x.new_empty(tokens, self._rows), self._finish_with(bias)
        if tokens <= _MOST_SINGLY:
            addresses = self._operands(words, y, finish)
            threads = threads_for(8 * tokens * len(self.values))
            launch(kernels.multiply_rows, (self.rounds_inputs,), threads, *addresses, tokens, self._words, self._rows)
        else:
            self._multiply_tiles(words, y, finish, 1, tokens, is_planar=False)
        return y if rows == self._rows else y[:, :rows].contiguous()

    def convolve(self, x: Tensor, conv: nn.Conv1d, bias: Tensor | None) -> Tensor | None:
        """Convolve contiguous images, whose pixels lie in the lanes as they are. Return nothing if they do not fit."""
        if x.shape[1] % self._per_word or self._words * self._per_word != self.header.shape[2]:
            return None
        mode = conv.padding_mode.replace("zeros", "constant")
        windows = self._input_planes(x, conv._reversed_padding_repeated_twice, mode)
        if windows is None:
            return None
        for axis, (size, dilation, stride) in enumerate(zip(conv.kernel_size, conv.dilation, conv.stride, strict=True)):
            windows = windows.unfold(2 + axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
        pixels, axes = windows.shape[2 : x.ndim], x.ndim - 2
        if pixels.numel() < LANES:
            return None
        # [images, *kernel, words, *pixels]
        patches = windows.movedim(tuple(range(-axes, 0)), tuple(range(1, axes + 1)))
        y, finish = x.new_empty(len(x), self._rows, *pixels), self._finish_with(bias)
        step = max(1, _MOST_PATCHES // patches[0].numel())
        for part, outputs in zip(patches.split(step), y.split(step), strict=True):
            self._multiply_tiles(part.contiguous(), outputs, finish, len(part), pixels.numel(), is_planar=True)
        return y[:, : self.header.shape[1]].contiguous()

    def _finish_with(self, bias: Tensor | None) -> Tensor:
        finish = self.finish.clone() if len(self.finish) == self._rows else F.pad(self.finish, (0, 0, 0, LANES))
        if bias is not None:
            finish.view(torch.float32)[: len(bias), 2] = bias
        return finish

    def _multiply_tiles(self, x: Tensor, y: Tensor, finish: Tensor, images: int, tokens: int, is_planar: bool) -> None:
        vectors = min(4, -(-tokens // LANES))
        tiles, threads = images * -(-tokens // (vectors * LANES)), threads_for(images * tokens * len(self.values))
        chunks = max(-(-self._rows // _MOST_ROWS), 1 if tiles % threads == 0 or tiles > 4 * threads else threads)
        chunk = -(-self._rows // (chunks * LANES)) * LANES
        size = (SLAB + LANES + chunk) * vectors * VECTOR + VECTOR
        scratch = torch.empty(threads * size, dtype=torch.uint8, device="cpu")
        addresses = *self._operands(x, y, finish), scratch.data_ptr()
        sizes = size, images, tokens, self._words, self._rows, chunk
        launch(kernels.multiply_tiles, (self.rounds_inputs, is_planar, vectors), threads, *addresses, *sizes)

    def _operands(self, x: Tensor, y: Tensor, finish: Tensor) -> tuple[int, ...]:
        return x.data_ptr(), y.data_ptr(), *self._addresses("starts", "places", "values"), finish.data_ptr()


class SparseBytes(SparseFloats):
    """Weights with one grid a row, and an activation grid, multiplied as integers.

    A block that could overflow a 16-bit sum is stored as several smaller ones, so every processor is exact.
    """

    grid: Tensor
    row_grids: Tensor
    rounds_inputs = True
    _per_word = 4

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        grid, inputs = matrix.grid, self.header.activation
        assert grid and inputs
        levels = matrix.entries[0].short() - grid.zero[0].short()
        rest, parts = F.pad(levels, (0, -levels.shape[1] % 4)).unflatten(1, (-1, 2)), list[Tensor]()
        while not parts or rest.any():
            first = rest[..., 0].clamp(-128, 127)
            second = rest[..., 1].clamp(-128 - first.clamp(max=0), (128 - first.clamp(min=0)).clamp(max=127))
            part = torch.stack([first, second], 2)
            parts.append(part.to(torch.int8).flatten(1).view(torch.int32))
            rest = rest - part
        scale = as_words(grid.scale[0, :, 0].double() * inputs.scale)
        finish = torch.stack([-inputs.zero * levels.sum(1, dtype=torch.int32), scale, torch.zeros_like(scale)], 1)
        limits = (limit * inputs.scale for limit in inputs.limits)
        return self._without_zeros(torch.stack(parts, 2)) | {
            "finish": finish,
            "grid": as_words(torch.tensor([inputs.scale, 1 / inputs.scale, *limits, inputs.zero])),
            "row_grids": as_words(torch.stack([grid.scale, grid.zero])),
        }

    def matrix(self) -> CompressedMatrix:
        levels = self._scattered(self.values[:-LANES, None].view(torch.int8).short())
        scale, zero = self.row_grids.view(torch.float32)
        grid = Grid(self.header.bits or 0, self.header.symmetric, self.header.group_size, scale, zero)
        return CompressedMatrix(torch.ones_like(levels, dtype=torch.bool), (levels + zero).byte(), grid)

    def _input_words(self, x: Tensor) -> Tensor | None:
        words = x.new_empty(len(x), self._words, dtype=torch.int32)
        return self._rounded(x, words, 1, x.numel(), is_planar=False)

    def _input_planes(self, x: Tensor, padding: list[int], mode: str) -> Tensor | None:
        pixels = x.shape[2:].numel()
        if pixels < LANES:
            return None
        words = x.new_empty(len(x), x.shape[1] // 4, *x.shape[2:], dtype=torch.int32)
        if self._rounded(x, words, words.numel() // pixels, pixels, is_planar=True) is None:
            return None
        assert self.header.activation
        four_zeros = int.from_bytes(bytes([self.header.activation.zero] * 4), signed=True)
        return F.pad(words, padding, mode, four_zeros if mode == "constant" else None) if any(padding) else words

    def _rounded(self, x: Tensor, words: Tensor, planes: int, values: int, is_planar: bool) -> Tensor | None:
        """Fill in the words. An integer cannot be NaN, so inputs that hold one are left to the floats."""
        arguments = x.data_ptr(), words.data_ptr(), *self._addresses("grid"), planes, values
        has_nan = launch(kernels.round_inputs, (is_planar,), threads_for(4 * x.numel()), *arguments)
        return None if has_nan else words
