"""Quantized weights as dense codes. Few tokens are multiplied by the codes, and many by tiles of floats."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.grid import Grid
from ..solvers.matrix import CompressedMatrix
from .kernels import codes as kernels
from .kernels import forms
from .kernels.language import LANES, VECTOR, WORD
from .kernels.launch import launch, threads_for
from .weight import PackedWeight, as_words

_MOST_TOKENS = 64  # past this, unpacking costs less than decoding the weights again for each run of tokens
_TILE = 1 << 20  # weights that are unpacked at a time


class PackedCodes(PackedWeight):
    """`kernels/codes.py` describes the layout."""

    words: Tensor
    grids: Tensor

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        grid, (_, rows, columns) = matrix.grid, self.header.shape
        assert grid
        self._bits, self._group_size = grid.bits, grid.group_size or columns
        per_word, zero = 32 // grid.bits, grid.zero[0].byte()
        # Places beyond the matrix hold the zero point, and so count for nothing.
        codes = zero[..., None].repeat(1, 1, -(-self._group_size // per_word) * per_word)
        whole, rest = divmod(columns, self._group_size)
        codes[:, :whole, : self._group_size] = matrix.entries[0, :, : columns - rest].unflatten(1, (whole, -1))
        codes[:, whole:, :rest] = matrix.entries[0, :, None, columns - rest :]
        words = torch.zeros_like(codes[..., ::per_word], dtype=torch.int32)
        for index in range(per_word):
            words |= codes[..., index::per_word].int() << index * grid.bits

        def in_lanes(tensor: Tensor) -> Tensor:
            return F.pad(tensor, (0, 0, 0, 0, 0, -rows % LANES)).unflatten(0, (-1, LANES)).movedim(1, -1)

        grids = torch.stack([grid.scale[0].float(), zero.float() + kernels.MAGIC], 2)
        return {"words": in_lanes(words), "grids": in_lanes(as_words(grids))}

    def matrix(self) -> CompressedMatrix:
        return self._decoded(torch.arange(self.header.shape[1], device=self.words.device)).map(lambda x: x[None])

    def rows(self, indices: Tensor) -> Tensor:
        if (
            indices.numel()
            and indices.is_cpu
            and not 0 <= int(indices.min()) <= int(indices.max()) < self.header.shape[1]
        ):
            raise IndexError("An index is out of the embedding's range.")
        return self._decoded(indices.flatten()).weight.view(*indices.shape, self.header.shape[2])

    def _decoded(self, rows: Tensor) -> CompressedMatrix:
        words, grids = (tensor[rows // LANES, :, :, rows % LANES] for tensor in (self.words, self.grids))
        shifts = torch.arange(0, 33 - self._bits, self._bits, dtype=torch.int32, device=words.device)
        codes = (words[..., None] >> shifts & 2**self._bits - 1).byte().flatten(2)[..., : self._group_size]
        codes, floats = codes.flatten(1)[:, : self.header.shape[2]], grids.view(torch.float32)
        grid = Grid(
            self._bits, self.header.symmetric, self.header.group_size, floats[..., 0], floats[..., 1] - kernels.MAGIC
        )
        return CompressedMatrix(torch.ones_like(codes, dtype=torch.bool), codes, grid)

    def multiply(self, x: Tensor, bias: Tensor | None) -> Tensor:
        return self._by_codes(x, bias) if len(x) <= _MOST_TOKENS else self._by_tiles(x, bias)

    @property
    def _columns_read(self) -> int:
        """How many columns the words cover, with the spare codes of the last one."""
        _, groups, group_words, _ = self.words.shape
        return (groups - 1) * self._group_size + group_words * (32 // self._bits)

    def _by_codes(self, x: Tensor, bias: Tensor | None) -> Tensor:
        (tokens, columns), rows, (blocks, groups, group_words, _) = x.shape, self.header.shape[1], self.words.shape
        runs = -(-tokens // (8 if forms.best_form().lanes == LANES else 4))
        run = next(size for size in (1, 2, 3, 4, 6, 8) if size * runs >= tokens)
        if (run * runs, self._columns_read) != (tokens, columns):
            x = F.pad(x, (0, self._columns_read - columns, 0, run * runs - tokens))
        x, y = x.contiguous(), x.new_empty(run * runs, blocks * LANES)
        bias = (
            x.new_zeros(blocks * LANES) if bias is None else F.pad(bias, (0, -rows % LANES)) if rows % LANES else bias
        )
        addresses = x.data_ptr(), y.data_ptr(), *self._addresses("words", "grids"), bias.data_ptr()
        sizes = blocks, groups, group_words, self._group_size, runs, x.shape[1] * WORD
        launch(kernels.multiply, (self._bits, run), threads_for(tokens * rows * columns), *addresses, *sizes)
        return y if y.shape == (tokens, rows) else y[:tokens, :rows].contiguous()

    def _by_tiles(self, x: Tensor, bias: Tensor | None) -> Tensor:
        (_, rows, columns), (blocks, groups, group_words, _) = self.header.shape, self.words.shape
        words, grids = self._addresses("words", "grids")
        tiles = -(-rows * columns // (_TILE * max(1, len(x) // 256)))
        step, y = -(-blocks // tiles), x.new_empty(len(x), rows)
        # With an odd number of vectors in a row, the columns of a tile do not crowd one set of the cache.
        step += 1 - step % 2
        buffer = x.new_empty(self._columns_read * step * LANES)
        for first in range(0, blocks, step):
            count, part = min(step, blocks - first), slice(first * LANES, min((first + step) * LANES, rows))
            sources = words + first * groups * group_words * VECTOR, grids + first * groups * 2 * VECTOR
            sizes = count, groups, group_words, self._group_size
            launch(
                kernels.unpack, (self._bits,), threads_for(count * LANES * columns), buffer.data_ptr(), *sources, *sizes
            )
            tile = buffer[: columns * count * LANES].view(columns, -1)[:, : part.stop - part.start]
            if bias is None:
                torch.mm(x, tile, out=y[:, part])
            else:
                torch.addmm(bias[part], x, tile, out=y[:, part])
        return y
