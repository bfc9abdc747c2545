"""What a model costs, dense and at given levels: FLOPs, BOPs, bytes and time."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from ..config.level import Level
from ..errors import OBCError, listed
from ..layers.kinds import Layer
from ..layers.state import compressed_layers
from ..storage.packed import Header, input_bytes
from ..structure.block import Block

_FLOAT_BITS = 32
_ENTRY_BYTES = len('"":{"dtype":"F32","shape":[],"data_offsets":[,]},')
_ENTRY_SLACK = 24  # a tensor may have a longer name on disk than in memory


@dataclass(frozen=True)
class Costs:
    """A total is `fixed` plus `of(layer, level)` for each layer that has a choice."""

    dense: float
    fixed: float
    of: Callable[[Layer, Level], float]
    overheads: Mapping[Layer, float] = field(default_factory=dict)  # the part of each layer's cost that cuts leave


@dataclass(frozen=True)
class DenseCosts:
    """The dense model's costs, taken before anything shrinks."""

    positions: dict[Layer, float]
    attention: dict[Block, int]  # whose products count, each with the width of its heads together
    flops: float
    size: int

    @classmethod
    def of(cls, model: nn.Module, positions: dict[Layer, float], attention: Iterable[Block]) -> "DenseCosts":
        widths = {block: block.consumer.shape[2] for block in attention}
        flops = sum(count * math.prod(layer.shape) for layer, count in positions.items())
        return cls(positions, widths, flops + sum(block.products for block in widths), file_bytes(model, {}, slack=0))

    def attention_products(self) -> float:
        """Return the multiply-adds inside attention, at the model's present shapes."""
        return sum(block.products * block.running_share(width) for block, width in self.attention.items())

    def reached(self, model: nn.Module) -> tuple[dict[str, float], dict[str, int]]:
        """Return the reductions of the model as it is now, and the sizes of its files."""
        states = compressed_layers(model)
        flops = bops = self.attention_products()
        for layer, count in self.positions.items():
            header = states[layer].header if layer in states else None
            products = count * (header.kept if header else math.prod(layer.shape))
            bits = header.bits if header and header.bits else _FLOAT_BITS
            flops, bops = flops + products, bops + products * bits / _FLOAT_BITS
        size = file_bytes(model, {layer: state.header.nbytes for layer, state in states.items()})
        operations = {name: self.flops / cost if cost else 1.0 for name, cost in (("flops", flops), ("bops", bops))}
        return operations | {"size": self.size / size}, {"dense": self.size, "packed": size}

    def operations(self, choosing: Mapping[Layer, Any], with_bits: bool) -> Costs:
        def cost(layer: Layer, level: Level) -> float:
            bits = level.bits if with_bits and level.bits else _FLOAT_BITS
            return self.positions[layer] * _kept(layer, level) * bits / _FLOAT_BITS

        others = sum(cost(layer, Level()) for layer in self.positions if layer not in choosing)
        return Costs(self.flops, others + self.attention_products(), cost)

    def bytes(self, model: nn.Module, choosing: Mapping[Layer, Any], tables: Mapping[Layer, Level]) -> Costs:
        sizes = {layer: _bytes(layer, level) for layer, level in tables.items()} | dict.fromkeys(choosing, 0)
        return Costs(self.size, file_bytes(model, sizes), _bytes)


def cost_after_cut(cost: Any, overhead: float, share: float) -> Any:
    """Return what a layer costs once only this share of its matrix is left. An empty one costs nothing."""
    return share * (cost - overhead) + (overhead if share else 0.0)


class Latency:
    """Costs from a table of timings. What shrinks afterwards gets faster in proportion, but for its overhead."""

    def __init__(
        self,
        table: Mapping[str, Any],
        menus: Mapping[Layer, list[Level]],
        inside: Mapping[Block, float],
        overheads: Mapping[Layer, float] | None = None,
    ) -> None:
        """`inside` is each block's time between its layers, which is part of the table's `other`."""
        self._times, names = table["layers"], {layer.name for layer in menus}
        wanted = [(layer.name, str(level)) for layer, menu in menus.items() for level in menu]
        unknown = [f"{name} at {level}" for name, level in wanted if level not in self._times.get(name, ())]
        if unknown:
            raise OBCError(f"The timings lack {listed(unknown)}. Add them, or ignore those layers.")
        self._dense = table.get("dense_total") or table["other"] + sum(row["dense"] for row in self._times.values())
        self._fixed = table["other"] + sum(row["dense"] for name, row in self._times.items() if name not in names)
        self._sizes = {layer: math.prod(layer.shape) for layer in menus}
        self._overheads = overheads or {}
        self._inside = {block: (seconds, block.consumer.shape[2]) for block, seconds in inside.items()}

    def costs(self) -> Costs:
        saved = sum(seconds * (1 - block.running_share(width)) for block, (seconds, width) in self._inside.items())
        overheads = {layer: seconds for layer, seconds in self._overheads.items() if layer.parameter.numel()}
        return Costs(self._dense, self._fixed - saved, self._of, overheads)

    def _of(self, layer: Layer, level: Level) -> float:
        seconds, share = self._times[layer.name][str(level)], math.prod(layer.shape) / self._sizes[layer]
        return float(cost_after_cut(seconds, self._overheads.get(layer, 0.0), share))


def file_bytes(model: nn.Module, packed: Mapping[Layer, int], slack: int = _ENTRY_SLACK) -> int:
    """Return the size of the safetensors file, with these layers packed. With `slack` it is an upper bound."""
    sizes = {id(layer.parameter): size for layer, size in packed.items()}
    tensors = {id(x): (name, x) for name, x in model.state_dict(keep_vars=True).items() if hasattr(x, "nbytes")}
    data = sum(sizes.get(key, tensor.nbytes) for key, (_, tensor) in tensors.items())
    # An offset has at most as many digits as the total has. Without slack, count the one that it surely has.
    digits = 2 * len(str(sum(tensor.nbytes for _, tensor in tensors.values()))) if slack else 2
    entries = (len(name) + len(",".join(map(str, x.shape))) for name, x in tensors.values())
    return data + sum(entry + _ENTRY_BYTES + digits + slack for entry in entries) + 2 * slack


def _kept(layer: Layer, level: Level) -> int:
    count = math.prod(layer.shape)
    return count - (level.zeros(count) if level.sparsity else 0)


def _bytes(layer: Layer, level: Level) -> int:
    if level.is_dense or not layer.parameter.numel():
        return layer.parameter.nbytes
    header = Header.of(layer.shape, layer.parameter.dtype, level, _kept(layer, level))
    has_zeros = header.block_size > 1 and not layer.matrix().all()  # which may split blocks
    inputs = 0 if level.activation_scheme == "static" else input_bytes(layer.channels)  # as if it will be smoothed
    return header.smallest(1 if has_zeros else header.block_size).nbytes + inputs
