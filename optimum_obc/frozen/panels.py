"""Weights that are decoded to floats as they are multiplied: codes of 2 to 8 bits, or floats under a mask."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..layers.kinds import Layer
from ..number_formats import Grid
from ..solvers.matrix import CompressedMatrix
from .kernels import forms
from .kernels import panels as kernels
from .kernels.decoders import MAGIC, Codes, Decoder, Masked
from .kernels.finishing import STREAMS
from .kernels.language import LANES
from .kernels.team import TASKS_PER_THREAD, threads_for
from .weight import Ending, PackedWeight, as_words

_MOST_TASK_TOKENS = 512  # whose inputs to one panel stay in cache
_DECODING = 3  # decoding a weight costs about as much as multiplying so many tokens by it
_MASKED_GROUP = 256  # columns. A panel starts at a multiple of it, and so knows where its values do.


class Panels(PackedWeight):
    """`kernels/decoders.py` describes the layouts. The rows of a convolution's groups follow each other."""

    words: Tensor
    of_groups: Tensor
    decoder: Decoder
    _group_size: int  # columns
    _sizes: tuple[int, int, int]  # groups, the words in each, and those that hold any column
    _value_count = 0
    _TOKENS = 1, 2, 4, 8, 9

    def _set_sizes(self, decoder: Decoder, group_size: int) -> None:
        self.decoder, self._group_size = decoder, group_size
        self._blocks = -(-self.header.shape[0] * self.header.shape[1] // LANES)
        group_words = -(-group_size // decoder.columns_in_word)
        whole, rest = divmod(self.header.shape[2], group_size)
        self._sizes = whole + bool(rest), group_words, whole * group_words - (-rest // decoder.columns_in_word)

    def _spread(self, x: Tensor) -> Tensor:
        """Give `[..., columns]` a zero for each spare place in the words."""
        groups, group_words, count = self._sizes
        if count * self.decoder.columns_in_word == x.shape[-1]:
            return x
        by_group = F.pad(x, (0, groups * self._group_size - x.shape[-1])).unflatten(-1, (groups, -1))
        by_group = F.pad(by_group, (0, group_words * self.decoder.columns_in_word - self._group_size))
        return by_group.flatten(-2)[..., : count * self.decoder.columns_in_word].contiguous()

    def _gathered(self, x: Tensor) -> Tensor:
        """Undo `_spread`."""
        groups, group_words, _ = self._sizes
        width = group_words * self.decoder.columns_in_word
        if width != self._group_size and groups > 1:
            x = F.pad(x, (0, groups * width - x.shape[-1])).unflatten(-1, (groups, -1))
            x = x[..., : self._group_size].flatten(-2)
        return x[..., : self.header.shape[2]]

    def _in_blocks(self, matrix: Tensor) -> Tensor:
        """Turn `[groups, rows, columns]` into `[blocks, groups, words, columns in a word, 16]`."""
        groups, group_words, count = self._sizes
        spread = self._spread(matrix.flatten(0, 1))
        spare = (groups * group_words - count) * self.decoder.columns_in_word
        padded = F.pad(spread, (0, spare, 0, -len(spread) % LANES))
        return padded.view(-1, LANES, groups, group_words, self.decoder.columns_in_word).movedim(1, -1)

    def _from_blocks(self, blocks: Tensor) -> Tensor:
        """Turn `[blocks, ..., 16]` back into `[groups, rows, columns]`."""
        groups, rows, _ = self.header.shape
        by_row = blocks.movedim(-1, 1).reshape(len(blocks) * LANES, -1)
        return self._gathered(by_row[: groups * rows]).unflatten(0, (groups, rows))

    def _operands(self) -> dict[str, Any]:
        groups, group_words, used_words = self._sizes
        sizes = {"blocks": self._blocks, "groups": groups, "group_words": group_words, "used_words": used_words}
        return self._buffers | sizes | {"value_count": self._value_count, "decoder": self.decoder}

    def floats(self) -> Tensor:
        if not self.words.is_cpu or self.header.dtype == torch.float64:
            return super().floats()
        columns = self._sizes[2] * self.decoder.columns_in_word
        out = self.words.new_empty(self._blocks, columns, LANES, dtype=torch.float32)
        kernels.unpack(threads_for(out.numel()), out=out, **self._operands())
        return self._from_blocks(out)

    def warm_up(self, kind: type[Layer]) -> None:
        super().warm_up(kind)
        kernels.unpack.prepare(self.decoder)

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor:
        _, rows, columns = self.header.shape
        tokens, form, y = x.numel() // columns, forms.best_form(), x.new_empty((*x.shape[:-1], rows))
        arguments = {"x": self._spread(x), "y": y, "bias": bias, "tokens": tokens, "rows": rows}
        threads = threads_for((tokens + _DECODING) * rows * columns)
        if tokens <= kernels.most_few_tokens(form):
            self._launch(kernels.multiply_few, self._operands, run=1 << (tokens - 1).bit_length())(threads, **arguments)
            return y
        run, width = tile = kernels.tile_of(form)
        has_few_panels = rows < 4 * threads * width * LANES  # then the threads share the tokens too
        parts = max(-(-tokens // _MOST_TASK_TOKENS), threads if has_few_panels else 1)
        launch = self._launch(kernels.multiply_many, self._operands, tile=tile)
        launch(threads, task_tokens=-(-tokens // (parts * run)) * run, **arguments)
        return y


class PackedCodes(Panels):
    decoder: Codes

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        grid, columns = matrix.grid, self.header.shape[2]
        assert grid
        self._set_sizes(Codes(grid.format.bits), min(grid.format.group_size or columns, columns))
        grids = torch.stack([grid.scale.float(), grid.zero.float() + MAGIC], 3).flatten(0, 1)
        grids = F.pad(grids, (0, 0, 0, 0, 0, -len(grids) % LANES), value=MAGIC).unflatten(0, (-1, LANES)).movedim(1, -1)
        # Bytes wrap around, so this leaves the zero point in each spare place, which then counts for nothing.
        levels = self._in_blocks(matrix.entries - grid.spread(columns)[1].byte())
        codes = levels + (grids[:, :, None, 1:] - MAGIC).byte()
        words = torch.zeros_like(codes[:, :, :, 0], dtype=torch.int32, memory_format=torch.contiguous_format)
        for place in range(self.decoder.columns_in_word):
            words |= codes[:, :, :, place].int() << place * grid.format.bits
        return {"words": words, "of_groups": as_words(grids), "values": words.new_empty(0)}

    def matrix(self) -> CompressedMatrix:
        groups, rows, _ = self.header.shape
        every_row = torch.arange(groups * rows, device=self.words.device)
        return self._decoded(every_row).map(lambda x: x.unflatten(0, (groups, rows)))

    def warm_up(self, kind: type[Layer]) -> None:
        super().warm_up(kind)
        kernels.look_up.prepare(self.decoder)
        kernels.multiply_one.prepare(self.decoder)

    def apply_to(self, x: Tensor, ending: Ending) -> Tensor | None:
        (_, rows, columns), (bias, activation, skip) = self.header.shape, ending
        if x.numel() != columns:
            return super().apply_to(x, ending)
        y, threads = x.new_empty((*x.shape[:-1], rows)), threads_for(_DECODING * rows * columns)
        launch = self._launch(kernels.multiply_one, lambda: self._operands() | {"rows": rows, "tokens": 1})
        task_blocks = self._blocks // (STREAMS * TASKS_PER_THREAD * threads)
        launch(threads, x=self._spread(x), y=y, bias=bias, activation=activation, skip=skip, task_blocks=task_blocks)
        return y

    def rows(self, indices: Tensor) -> Tensor:
        if not (indices.is_cpu and self.words.is_cpu and indices.numel()):
            return self._decoded(indices.flatten()).weight.view(*indices.shape, self.header.shape[2])
        low, high = indices.aminmax()
        if indices.is_floating_point() or not 0 <= int(low) <= int(high) < self.header.shape[1]:
            raise IndexError("An index is out of the embedding's range.")
        indices, width = indices.long().contiguous(), self._sizes[2] * self.decoder.columns_in_word
        out = indices.new_empty(indices.numel() * width + LANES, dtype=torch.float32)
        self._launch(kernels.look_up, self._operands)(1, indices=indices, out=out, count=indices.numel())
        return self._gathered(out[:-LANES].view(*indices.shape, width)).contiguous()

    def _decoded(self, rows: Tensor) -> CompressedMatrix:
        bits = self.decoder.bits
        words, grids = (tensor[rows // LANES, :, :, rows % LANES] for tensor in (self.words, self.of_groups))
        codes = torch.stack([(words >> shift & 2**bits - 1).byte() for shift in range(0, 33 - bits, bits)], 3)
        codes, floats = self._gathered(codes.flatten(1)), grids.view(torch.float32)
        assert self.header.format
        grid = Grid(self.header.format, floats[..., 0], floats[..., 1] - MAGIC)
        return CompressedMatrix(torch.ones_like(codes, dtype=torch.bool), codes, grid)


class MaskedFloats(Panels):
    values: Tensor

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        self._set_sizes(Masked(), _MASKED_GROUP)
        blocks = self._in_blocks(matrix.weight.float()).contiguous()
        kept = blocks != 0
        bits = kept.unflatten(-1, (2, 8)) * (1 << torch.arange(8, dtype=torch.uint8))
        counts = kept.flatten(2).sum(2).flatten()
        self._value_count = int(counts.sum()) + LANES
        return {
            "words": bits.sum(-1, dtype=torch.uint8).flatten(3).view(torch.int32),
            "of_groups": (counts.cumsum(0) - counts).view(torch.int32),
            "values": as_words(F.pad(blocks[kept], (0, LANES))),
        }

    def matrix(self) -> CompressedMatrix:
        bits = 1 << torch.arange(8, dtype=torch.uint8, device=self.words.device)
        kept = (self.words.view(torch.uint8)[..., None] & bits != 0).view(len(self.words), -1, LANES)
        blocks = torch.zeros_like(kept, dtype=torch.int32).masked_scatter_(kept, self.values)
        weight = self._from_blocks(blocks.view(torch.float32)).to(self.header.dtype)
        return CompressedMatrix(weight != 0, weight)
