"""A `Block`: a layer whose inputs come in units that can be removed, with everything that computes those units."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..layers import slots
from ..layers.edits import EditLog
from ..layers.kinds import Convolution, Layer
from . import shapes


class Unit(StrEnum):
    HEAD = "heads"
    NEURON = "neurons"
    CHANNEL = "channels"

    @property
    def setting(self) -> str:
        return {Unit.HEAD: "head_sparsity", Unit.NEURON: "ffn_sparsity", Unit.CHANNEL: "channel_sparsity"}[self]


class Slice(NamedTuple):
    """One axis of a tensor, whose entries each serve a run of units. A shared key serves several heads."""

    module: nn.Module
    name: str
    axis: int
    first: Tensor  # for each entry, the first unit that it serves
    last: Tensor

    def kept_entries(self, kept: Tensor) -> Tensor:
        """Return the entries that serve any of the kept units, which are sorted."""
        serves = torch.searchsorted(kept, self.last, right=True) > torch.searchsorted(kept, self.first)
        return serves.nonzero()[:, 0]


class Size(NamedTuple):
    """A module's attribute that is `per_unit` for each unit plus `per_group` for each group, or else their ratio."""

    module: nn.Module
    name: str
    per_unit: int
    per_group: int

    def at(self, units: int, groups: int) -> int:
        return self.per_unit * units + self.per_group * groups or units // max(groups, 1)


class Bypass(NamedTuple):
    """The module to skip when no unit is left, as `shapes.bypass` takes it."""

    module: nn.Module
    last: str | None
    outputs: int


@dataclass(frozen=True, eq=False)
class Block:
    name: str  # of the innermost module that holds all of it
    unit: Unit
    count: int
    consumer: Layer  # whose columns the units are
    producers: tuple[Layer, ...]  # whose rows feed them
    slices: tuple[Slice, ...]  # of the producers, and of whatever lies between
    groups: int = 0  # of heads that share their keys and values, if any do
    products: float = 0  # multiply-adds between activations for one sample, as in attention
    sizes: tuple[Size, ...] = ()
    is_per_pixel: bool = False  # whether its Linear layers act as 1×1 convolutions, as in ConvNeXt
    is_padded: bool = False  # whether the attention itself keeps all its heads
    may_be_empty: bool = False
    bypass: Bypass | None = None

    @property
    def layers(self) -> tuple[Layer, ...]:
        return *self.producers, self.consumer

    @cached_property
    def modules(self) -> list[nn.Module]:
        """All the modules that a cut changes."""
        owners = [part.module for part in self.slices] + [size.module for size in self.sizes]
        return list(dict.fromkeys([self.consumer.module, *owners]))

    def columns_of(self, units: Tensor, width: int) -> Tensor:
        """Return `[units, size]`: the columns of each unit in the consumer's matrix, which is `width` wide."""
        size = torch.arange(width // self.count)
        if isinstance(self.consumer, Convolution):
            return units[:, None] + size * self.count
        return units[:, None] * len(size) + size

    def kept_share(self, layer: Layer, count: int) -> float:
        """Return the share of one of its layers that stays with so many units."""
        if not self.groups or layer == self.consumer:
            return count / self.count
        part = next(part for part in self.slices if part.module is layer.module)
        return len(part.kept_entries(self.any_units(count))) / len(part.first)

    def kept_outputs(self, kept: Tensor) -> dict[nn.Module, Tensor]:
        """Return the outputs that stay with these units, for each module with a weight on the way to the consumer."""
        return {part.module: part.kept_entries(kept) for part in self.slices if part.name == "weight"}

    def running_share(self, width: int) -> float:
        """Return the share of the work between its layers that is left, if the consumer was `width` wide."""
        now = self.consumer.shape[2]
        return 1.0 if self.is_padded and now else now / width

    def counts(self) -> list[int]:
        """Return how many units may be left. Each group of heads that is left must have as many as the others."""
        in_group = self.count // (self.groups or self.count)
        counts = {g * n for g in range(1, (self.groups or self.count) + 1) for n in range(1, in_group + 1)}
        return [0] * self.may_be_empty + sorted(counts)

    def layout(self, count: int) -> tuple[int, int]:
        """Return the groups, and the units in each, that make this count. As many groups as possible stay."""
        groups = self.groups or self.count
        fitting = (g for g in range(groups, 0, -1) if count % g == 0 and count // g <= self.count // groups)
        kept = next(fitting) if count else 0
        return kept, count // max(kept, 1)

    def any_units(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Return a valid choice of so many units: the first ones, or random ones with a `generator`."""

        def some(total: int, wanted: int) -> Tensor:
            return torch.randperm(total, generator=generator)[:wanted] if generator else torch.arange(wanted)

        if not self.groups:
            return some(self.count, count).sort().values
        (groups, each), size = self.layout(count), self.count // self.groups
        units = [group * size + some(size, each) for group in some(self.groups, groups)]
        return torch.cat([torch.arange(0), *units]).sort().values

    def cut(self, kept: Tensor, edits: EditLog, matrix: Tensor | None = None) -> None:
        """Keep only these units. `matrix` is the consumer's for them, if it is to change."""
        kept, consumer, width = kept.cpu(), self.consumer, self.consumer.shape[2]
        columns = self.columns_of(kept, width).flatten().sort().values
        matrix = consumer.matrix()[..., columns] if matrix is None else matrix
        shapes.set_tensor(consumer.module, consumer.attribute, consumer.from_matrix(matrix), edits)
        if len(kept) == self.count:
            return
        is_bypassed = self.bypass is not None and not len(kept)
        for part in self.slices:
            tensor, entries = slots.read(part.module, part.name), part.kept_entries(kept)
            is_producer = any(part.module is layer.module for layer in self.producers)
            if is_producer or not self.is_padded:
                shapes.set_tensor(
                    part.module, part.name, tensor.index_select(part.axis, entries.to(tensor.device)), edits
                )
            if is_producer and self.is_padded and part.name == "weight" and not is_bypassed:
                shapes.pad(part.module, "output", entries.tolist(), len(part.first), edits)
        if self.bypass and is_bypassed:
            shapes.bypass(*self.bypass, edits)
        elif self.is_padded:
            shapes.pad(consumer.module, "input", columns.tolist(), width, edits)
        else:
            groups = self.layout(len(kept))[0]
            for size in self.sizes:
                shapes.set_sizes(size.module, {size.name: size.at(len(kept), groups)}, edits)

    def silence(self, kept: Tensor, edits: EditLog) -> None:
        """Zero the consumer's columns for all other units, which must have the same effect as cutting them."""
        matrix = self.consumer.matrix()
        columns = self.columns_of(kept, matrix.shape[2]).flatten().to(matrix.device)
        silenced = torch.zeros_like(matrix).index_copy_(2, columns, matrix[..., columns])
        edits.set(self.consumer.module, self.consumer.attribute, self.consumer.from_matrix(silenced))

    def padded(self) -> "Block":
        return replace(self, is_padded=True, sizes=())
