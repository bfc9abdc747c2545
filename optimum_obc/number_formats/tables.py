"""Unevenly spaced levels: a table of values, and floats of four or eight bits."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .base import Field, Grid, NumberFormat, Pick, Shape, evenly, grouped, signed_peaks, storable

FP8 = torch.float8_e4m3fn
FP8_LARGEST, FP8_LEAST = 448.0, 2.0**-9  # of E4M3
FP4_MAGNITUDES = 0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0  # of E2M1
FP4_POINTS = tuple(sorted({sign * x for x in FP4_MAGNITUDES for sign in (1, -1)}))
# Three bits of mantissa: eight steps below the least exponent, and eight for each exponent from there on.
_FP8_MAGNITUDES = [FP8_LEAST * m for m in range(8)] + [FP8_LEAST * m * 2**e for e in range(15) for m in range(8, 16)]
FP8_POINTS = tuple(sorted({sign * x for x in _FP8_MAGNITUDES if x <= FP8_LARGEST for sign in (1, -1)}))
_EXPONENT_BIAS = 127  # of E8M0


@dataclass(frozen=True)
class Table(NumberFormat):
    """Any points, with a signed float for each group. Its largest weight may go to either end of the table."""

    def search(self, weight: Tensor, storage: torch.dtype, pick: Pick, peak: Tensor | None = None) -> Grid:
        peaks = signed_peaks(weight, self.group_size)
        ends = [end * stretch for end in (self.points[0], self.points[-1]) for stretch in evenly(0.92, 1.2, 8)]
        return pick([self.with_scales(storable(peaks / end, self.scale_type(storage))) for end in ends])

    def fields(self, shape: Shape, storage: torch.dtype) -> list[Field]:
        return [Field(self.grid_shape(shape), self.scale_type(storage))]

    def to_fields(self, grid: Grid) -> list[Tensor]:
        return [grid.scale]

    def from_fields(self, fields: list[Tensor], shape: Shape) -> Grid:
        return self.with_scales(*fields)


@dataclass(frozen=True)
class Float8(Table):
    """A float's relative error does not depend on its scale, so there is nothing to search."""

    def scale_type(self, storage: torch.dtype) -> torch.dtype:
        return storage

    def search(self, weight: Tensor, storage: torch.dtype, pick: Pick, peak: Tensor | None = None) -> Grid:
        return self.with_scales(storable(signed_peaks(weight, self.group_size).abs() / FP8_LARGEST, storage))


@dataclass(frozen=True)
class BlockFloat8(Float8):
    """A square of weights shares a scale."""

    has_free_scales: ClassVar[bool] = False
    ties_rows: ClassVar[bool] = True

    def search(self, weight: Tensor, storage: torch.dtype, pick: Pick, peak: Tensor | None = None) -> Grid:
        by_row = super().search(weight, storage, pick).scale
        return self._by_row(grouped(by_row.mT, self.group_size).amax(-1).mT, weight.shape[-2])

    def fields(self, shape: Shape, storage: torch.dtype) -> list[Field]:
        groups, rows, count = self.grid_shape(shape)
        return [Field((groups, -(-rows // self.period), count), storage)]

    def to_fields(self, grid: Grid) -> list[Tensor]:
        return [grid.scale[..., :: self.period, :]]

    def from_fields(self, fields: list[Tensor], shape: Shape) -> Grid:
        return self._by_row(fields[0], shape[1])

    def _by_row(self, by_block: Tensor, rows: int) -> Grid:
        return self.with_scales(by_block.repeat_interleave(self.period, -2)[..., :rows, :].contiguous())


@dataclass(frozen=True)
class MXFloat4(NumberFormat):
    """Each scale is a power of two."""

    has_free_scales: ClassVar[bool] = False

    def search(self, weight: Tensor, storage: torch.dtype, pick: Pick, peak: Tensor | None = None) -> Grid:
        exponent = signed_peaks(weight, self.group_size).abs().clamp(min=1e-30).log2().floor() - 2  # a peak of 4 to 8
        return pick([self.with_scales((exponent + move).exp2()) for move in (0, 1, -1)])

    def fields(self, shape: Shape, storage: torch.dtype) -> list[Field]:
        return [Field(self.grid_shape(shape), 8)]

    def to_fields(self, grid: Grid) -> list[Tensor]:
        return [grid.scale.log2().round() + _EXPONENT_BIAS]

    def from_fields(self, fields: list[Tensor], shape: Shape) -> Grid:
        return self.with_scales((fields[0] - _EXPONENT_BIAS).exp2())


@dataclass(frozen=True)
class NVFloat4(NumberFormat):
    """Each scale is an 8-bit float, times one float for the whole matrix, which each row has in `Grid.outer`.

    That one is a power of two here. Every weight is then exact in bfloat16, through which readers decode it.
    """

    has_free_scales: ClassVar[bool] = False
    ties_rows: ClassVar[bool] = True

    def search(self, weight: Tensor, storage: torch.dtype, pick: Pick, peak: Tensor | None = None) -> Grid:
        peaks, levels = signed_peaks(weight, self.group_size).abs(), evenly(4, 7.2, 9)  # that a group's peak may get
        peak = (peaks.amax((-2, -1), keepdim=True) if peak is None else peak.to(peaks)).clamp(min=1e-20)
        outer = (peak / levels[0] / FP8_LARGEST).log2().ceil().exp2().expand(*peaks.shape[:-1], 1).contiguous()
        scales = ((peaks / level / outer).clamp(FP8_LEAST, FP8_LARGEST).to(FP8).to(peaks.dtype) for level in levels)
        return pick([self.with_scales(scale * outer, outer=outer) for scale in scales])

    def fields(self, shape: Shape, storage: torch.dtype) -> list[Field]:
        return [Field((shape[0], 1, 1), torch.float32), Field(self.grid_shape(shape), FP8)]

    def to_fields(self, grid: Grid) -> list[Tensor]:
        assert grid.outer is not None
        return [grid.outer[..., :1, :], grid.scale / grid.outer]

    def from_fields(self, fields: list[Tensor], shape: Shape) -> Grid:
        outer, scales = fields
        return self.with_scales(scales * outer, outer=outer.expand(*shape[:2], 1).contiguous())
