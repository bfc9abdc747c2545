"""`NumberFormat`, and `Grid`, which is a format with its scales for one matrix.

A weight is stored as a code. The code stands for a level, and the weight is `level * scale + offset`. The levels are
the whole numbers around a zero point, or else the points of a table. Each group of columns has its own scale.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

Shape = tuple[int, int, int]  # groups, rows, columns
Pick = Callable[[Sequence["Grid"]], "Grid"]  # for each group, the candidate that rounds its weights best


class Field(NamedTuple):
    """One of the arrays in which a grid is stored."""

    shape: Shape
    kind: torch.dtype | int  # a float type, or the bits of an unsigned integer


@dataclass(frozen=True)
class NumberFormat(ABC):
    bits: int  # of one code
    symmetric: bool = False  # whether the code that stands for zero is fixed
    group_size: int | None = None  # columns that share a scale. None is the whole row.
    _: KW_ONLY
    name: str | None = None  # plain integers have none
    points: tuple[float, ...] = ()  # the levels in ascending order, unless they are whole numbers

    has_free_scales: ClassVar[bool] = True  # whether each scale is a float of its own, which a solver may refit
    ties_rows: ClassVar[bool] = False  # whether rows share a scale

    @abstractmethod
    def search(self, weight: Tensor, storage: torch.dtype, pick: Pick, peak: Tensor | None = None) -> "Grid":
        """Propose grids, and `pick` among them. `storage` is the model's dtype.

        `peak` is the largest weight of all the layers that a server fuses with this one.
        """

    @abstractmethod
    def fields(self, shape: Shape, storage: torch.dtype) -> list[Field]:
        """Describe the arrays that hold a grid for a matrix of this shape."""

    @abstractmethod
    def to_fields(self, grid: "Grid") -> list[Tensor]: ...

    @abstractmethod
    def from_fields(self, fields: list[Tensor], shape: Shape) -> "Grid":
        """`fields` hold floats, also where they were stored as integers."""

    @property
    def period(self) -> int:
        """What the number of columns must be a multiple of."""
        return (self.group_size or 1) if self.name else 1

    @property
    def has_zero(self) -> bool:
        """Whether every grid holds an exact zero, so that a pruned weight stays pruned."""
        return not self.points or 0 in self.points

    @property
    def is_coarse(self) -> bool:
        """Whether it has so few bits that a longer search for scales pays. With more, a transformer gains under 1%."""
        return self.bits <= 3

    def scale_type(self, storage: torch.dtype) -> torch.dtype:
        """llama.cpp's formats have 16-bit scales, whatever the model's dtype."""
        return torch.float16 if self.name else storage

    def table(self, like: Tensor) -> Tensor:
        return like.new_tensor(self.points)

    def limits(self, zero: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lowest and the highest level, for these zero points."""
        if self.points:
            return torch.full_like(zero, self.points[0]), torch.full_like(zero, self.points[-1])
        return -zero, 2**self.bits - 1 - zero

    def with_scales(self, scale: Tensor, offset: Tensor | None = None, outer: Tensor | None = None) -> "Grid":
        """Return a grid whose zero point is the format's own."""
        zero = sum(point < 0 for point in self.points) if self.points else 2 ** (self.bits - 1) * self.symmetric
        return Grid(self, scale, torch.full_like(scale, zero), offset, outer)

    def grid_shape(self, shape: Shape) -> Shape:
        groups, rows, columns = shape
        return groups, rows, -(-columns // (self.group_size or columns))


@dataclass(frozen=True)
class Grid:
    """All tensors are `[..., rows, groups]`."""

    format: NumberFormat
    scale: Tensor
    zero: Tensor  # the code whose level is zero, or nearest to it
    offset: Tensor | None = None
    outer: Tensor | None = None  # if the scales are themselves rounded: their scales

    def by_column(self, by_group: Tensor, columns: int) -> Tensor:
        """Return a value for each group in a shape that broadcasts against the matrix."""
        if by_group.shape[-1] == 1:
            return by_group
        assert self.format.group_size is not None
        return by_group.repeat_interleave(self.format.group_size, -1)[..., :columns]

    def spread(self, columns: int) -> tuple[Tensor, Tensor]:
        """Return the scale and the zero point of each column."""
        return self.by_column(self.scale, columns), self.by_column(self.zero, columns)

    def limits(self, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each weight's scale, and its lowest and highest level. Outside the mask, both are zero."""
        scale, zero = self.spread(mask.shape[-1])
        low, high = self.format.limits(zero)
        return (scale, low, high) if mask.all() else (scale, low * mask, high * mask)

    def codes_of(self, levels: Tensor) -> Tensor:
        if self.format.points:
            return place_in(self.format.table(levels), levels).to(torch.uint8)
        return (levels + self.by_column(self.zero, levels.shape[-1])).to(torch.uint8)

    def levels_of(self, codes: Tensor) -> Tensor:
        if self.format.points:
            return self.format.table(self.scale)[codes.int()]
        return codes.to(self.scale.dtype) - self.by_column(self.zero, codes.shape[-1])

    def encode(self, weight: Tensor) -> Tensor:
        """Return the nearest codes."""
        columns = weight.shape[-1]
        scale, zero = self.spread(columns)
        steps = (weight if self.offset is None else weight - self.by_column(self.offset, columns)) / scale
        return self.codes_of(nearest(steps, *self.format.limits(zero), self.format.table(steps)))

    def decode(self, codes: Tensor) -> Tensor:
        values = self.levels_of(codes) * self.by_column(self.scale, codes.shape[-1])
        return values if self.offset is None else values + self.by_column(self.offset, codes.shape[-1])

    def map(self, function: Callable[..., Tensor], *others: "Grid") -> "Grid":
        """Apply a function that treats rows alike to each tensor, with its counterparts in `others`."""
        names = [name for name, value in vars(self).items() if isinstance(value, Tensor)]
        return replace(self, **{x: function(*(vars(grid)[x] for grid in (self, *others))) for x in names})  # type: ignore[arg-type]

    def rescaled(self, scale: Tensor, storage: torch.dtype) -> "Grid":
        """Return it with these scales, as nearly as they can be stored. Scales that are not free stay."""
        if not self.format.has_free_scales:
            return self
        return replace(self, scale=storable(scale, self.format.scale_type(storage)))


def nearest(steps: Tensor, low: Tensor, high: Tensor, table: Tensor) -> Tensor:
    """Return the level nearest to each value, which is in units of its scale. An empty table means whole numbers."""
    levels = table[place_in(table, steps)] if len(table) else steps.round()
    return levels.clamp_(min=low).clamp_(max=high)


def place_in(table: Tensor, values: Tensor) -> Tensor:
    """Return the place of the nearest point."""
    return torch.bucketize(values.contiguous(), (table[1:] + table[:-1]) / 2, out_int32=True)


def storable(scale: Tensor, storage: torch.dtype) -> Tensor:
    """Round scales to values of this dtype other than zero, so that every file holds them exactly."""
    least = 2.0**-24 if storage == torch.float16 else 1e-30
    return scale.abs().clamp(min=least).copysign(scale).to(storage).to(scale.dtype)


def grouped(weight: Tensor, group_size: int | None) -> Tensor:
    """View `[..., columns]` as `[..., groups, size]`. A short last group is padded with zeros."""
    columns = weight.shape[-1]
    size = min(group_size or columns, columns)
    if columns % size:
        weight = F.pad(weight, (0, -columns % size))
    return weight.unflatten(-1, (-1, size))


def ranges_of(weight: Tensor, group_size: int | None) -> tuple[Tensor, Tensor]:
    """Return each group's lowest and highest value, with zero among them."""
    groups = grouped(weight, group_size)
    return groups.amin(-1).clamp(max=0), groups.amax(-1).clamp(min=0)


def signed_peaks(weight: Tensor, group_size: int | None) -> Tensor:
    """Return the value of each group that is farthest from zero."""
    low, high = ranges_of(weight, group_size)
    return torch.where(-low >= high, low, high)


def evenly(first: float, last: float, count: int) -> list[float]:
    return [first + (last - first) * step / (count - 1) for step in range(count)]
