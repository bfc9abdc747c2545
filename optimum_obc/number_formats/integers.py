"""Evenly spaced levels: around a zero point, or above an offset."""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from .base import Field, Grid, NumberFormat, Pick, Shape, evenly, ranges_of, signed_peaks, storable

# How many steps the end of a group's range may lie beyond the end of its grid. The best for 32 weights lie within
# these, and longer groups have longer tails.
_CLIPPED_AT_ONE_END, _CLIPPED_AT_BOTH_ENDS = (-1.0, 2.5), (-0.2, 0.85)


@dataclass(frozen=True)
class Integers(NumberFormat):
    """A symmetric grid has one level more below zero than above it."""

    signed: bool = False  # whether a scale may be negative, so that a group's largest weight gets that extra level
    unused: int = 0  # how many of the lowest codes are left out

    def range_grid(self, weight: Tensor, storage: torch.dtype) -> Grid:
        """Return the grid over each group's range."""
        low, high = ranges_of(weight, self.group_size)
        half = 2 ** (self.bits - 1)
        if self.symmetric:
            scale = torch.maximum(high / (half - 1), -low / (half - self.unused))
            zero = torch.full_like(scale, half)
        else:
            scale = (high - low) / (2 * half - 1)
            zero = (-low / scale).nan_to_num(0).round()
        return Grid(self, storable(torch.where(scale > 0, scale, 1), self.scale_type(storage)), zero)

    def search(self, weight: Tensor, storage: torch.dtype, pick: Pick, peak: Tensor | None = None) -> Grid:
        storage, size = self.scale_type(storage), self.group_size or weight.shape[-1]
        if not self.symmetric:
            ranges = _clipped_ranges(*ranges_of(weight, self.group_size), self.bits, size, storage)
            return pick([Grid(self, step, (-low / step).round().clamp(0, 2**self.bits - 1)) for step, low in ranges])
        reach = 2 ** (self.bits - 1) - self.unused
        whole = (
            -signed_peaks(weight, self.group_size) if self.signed else reach * self.range_grid(weight, storage).scale
        )
        clipped = _clipped_steps(_CLIPPED_AT_ONE_END, size, 24)
        return pick([self.with_scales(storable(whole / (reach + steps), storage)) for steps in clipped])

    def limits(self, zero: Tensor) -> tuple[Tensor, Tensor]:
        return self.unused - zero, 2**self.bits - 1 - zero

    def fields(self, shape: Shape, storage: torch.dtype) -> list[Field]:
        scales = Field(self.grid_shape(shape), self.scale_type(storage))
        return [scales] if self.symmetric else [scales, Field(scales.shape, self.bits)]

    def to_fields(self, grid: Grid) -> list[Tensor]:
        return [grid.scale] if self.symmetric else [grid.scale, grid.zero]

    def from_fields(self, fields: list[Tensor], shape: Shape) -> Grid:
        return self.with_scales(*fields) if self.symmetric else Grid(self, *fields)


@dataclass(frozen=True)
class OffsetIntegers(NumberFormat):
    """The levels are the codes themselves, and each group has a float that is added to them."""

    @property
    def has_zero(self) -> bool:
        return False

    def search(self, weight: Tensor, storage: torch.dtype, pick: Pick, peak: Tensor | None = None) -> Grid:
        storage, size = self.scale_type(storage), self.group_size or weight.shape[-1]
        ranges = _clipped_ranges(*ranges_of(weight, self.group_size), self.bits, size, storage)
        return pick([self.with_scales(step, low.to(storage).to(low.dtype)) for step, low in ranges])

    def fields(self, shape: Shape, storage: torch.dtype) -> list[Field]:
        return 2 * [Field(self.grid_shape(shape), self.scale_type(storage))]

    def to_fields(self, grid: Grid) -> list[Tensor]:
        assert grid.offset is not None
        return [grid.scale, grid.offset]

    def from_fields(self, fields: list[Tensor], shape: Shape) -> Grid:
        return self.with_scales(*fields)


def _clipped_ranges(
    low: Tensor, high: Tensor, bits: int, size: int, storage: torch.dtype
) -> list[tuple[Tensor, Tensor]]:
    """Return steps, each with the lowest value of its grid."""
    ranges = []
    for below, above in product(_clipped_steps(_CLIPPED_AT_BOTH_ENDS, size, 4), repeat=2):
        step = storable((high - low) / (2**bits - 1 + below + above), storage)
        ranges.append((step, (low + below * step).clamp(max=0)))
    return ranges


def _clipped_steps(span: tuple[float, float], size: int, count: int) -> list[float]:
    return evenly(span[0], span[1] * max(1, size / 32) ** (1 / 3), count)
