"""llama.cpp's K types. Each group's scale is itself a small integer, times a float that 256 weights share."""

from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import torch
from torch import Tensor

from .base import Field, Grid, NumberFormat, Pick, Shape, signed_peaks, storable
from .integers import Integers, OffsetIntegers

SUPER_BLOCK = 256  # weights that share the floats of their scales, in llama.cpp's K types
_NEIGHBOURS = 0, -1, 1  # of the nearest integer scale, which are tried too


@dataclass(frozen=True)
class NestedScales(NumberFormat):
    """Symmetric ones have signed scales. The others have an offset too, which is rounded in the same way.

    `Grid.outer` holds the floats of the scales, followed by those of the offsets.
    """

    scale_bits: int = 6
    has_free_scales: ClassVar[bool] = False

    @property
    def period(self) -> int:
        return SUPER_BLOCK

    @property
    def has_zero(self) -> bool:
        return self.symmetric

    @property
    def _lowest(self) -> int:
        return -(2 ** (self.scale_bits - 1)) if self.symmetric else 0

    def search(self, weight: Tensor, storage: torch.dtype, pick: Pick, peak: Tensor | None = None) -> Grid:
        """Search free scales first, and then the integers next to them."""
        arguments = self.bits, self.symmetric, self.group_size
        free_format = Integers(*arguments, signed=True) if self.symmetric else OffsetIntegers(*arguments)
        free = free_format.search(weight, torch.float32, pick)
        wanted = free.scale if free.offset is None else torch.cat([free.scale, -free.offset], -1)
        top = self._lowest + 2**self.scale_bits - 1
        outer = storable(signed_peaks(wanted, self._groups_in_block) / (self._lowest or top), torch.float16)
        multiples = (wanted / outer.repeat_interleave(self._groups_in_block, -1)).round().chunk(2 - self.symmetric, -1)
        candidates = []
        for moves in product(_NEIGHBOURS, repeat=len(multiples)):
            scales, *offsets = ((x + move).clamp(self._lowest, top) for x, move in zip(multiples, moves, strict=True))
            candidates.append(self._grid(outer, torch.where(scales == 0, 1, scales), *offsets))
        return pick(candidates)

    def multiples(self, grid: Grid) -> list[Tensor]:
        """Return the integers of the scales, and those of the offsets if there are any."""
        assert grid.outer is not None
        values = grid.scale if grid.offset is None else torch.cat([grid.scale, -grid.offset], -1)
        multiples = values / grid.outer.repeat_interleave(self._groups_in_block, -1)
        return list(multiples.round().chunk(2 - self.symmetric, -1))

    def fields(self, shape: Shape, storage: torch.dtype) -> list[Field]:
        count = 2 - self.symmetric
        outer = Field((*shape[:2], count * shape[2] // SUPER_BLOCK), torch.float16)
        return [outer, *count * [Field(self.grid_shape(shape), self.scale_bits)]]

    def to_fields(self, grid: Grid) -> list[Tensor]:
        assert grid.outer is not None
        return [grid.outer, *(multiples - self._lowest for multiples in self.multiples(grid))]

    def from_fields(self, fields: list[Tensor], shape: Shape) -> Grid:
        return self._grid(fields[0], *(field + self._lowest for field in fields[1:]))

    @property
    def _groups_in_block(self) -> int:
        assert self.group_size
        return SUPER_BLOCK // self.group_size

    def _grid(self, outer: Tensor, scales: Tensor, offsets: Tensor | None = None) -> Grid:
        floats = outer.repeat_interleave(self._groups_in_block, -1).chunk(2 - self.symmetric, -1)
        return self.with_scales(floats[0] * scales, None if offsets is None else -(floats[1] * offsets), outer)
