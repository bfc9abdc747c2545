"""What a model costs, dense and at given levels: FLOPs, BOPs, bytes and time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from ..config.level import Level
from ..errors import OBCError, listed
from ..layers.kinds import Layer
from ..layers.state import compressed_layers
from ..storage.packed import Header

_ENTRY_BYTES = len('"":{"dtype":"F32","shape":[],"data_offsets":[,]},')
_ENTRY_SLACK = 24  # a tensor may have a longer name on disk than in memory


@dataclass(frozen=True)
class Costs:
    """A total is `fixed` plus `of(layer, level)` for each layer that has a choice."""

    dense: float
    fixed: float
    of: Callable[[Layer, Level], float]


@dataclass(frozen=True)
class DenseCosts:
    """The dense model's costs, taken before anything shrinks."""

    positions: dict[Layer, float]
    flops: float
    size: int

    @classmethod
    def of(cls, model: nn.Module, positions: dict[Layer, float]) -> "DenseCosts":
        flops = sum(count * math.prod(layer.shape) for layer, count in positions.items())
        return cls(positions, flops, file_bytes(model, {}, slack=0))

    def reached(self, model: nn.Module) -> tuple[dict[str, float], dict[str, int]]:
        """Return the reductions of the model as it is now, and the sizes of its files."""
        states = compressed_layers(model)
        flops = bops = 0.0
        for layer, count in self.positions.items():
            header = states[layer].header if layer in states else None
            products = count * (header.kept if header else math.prod(layer.shape))
            flops, bops = flops + products, bops + products * ((header and header.bits) or 32) / 32
        size = file_bytes(model, {layer: state.header.nbytes for layer, state in states.items()})
        operations = {name: self.flops / cost if cost else 1.0 for name, cost in (("flops", flops), ("bops", bops))}
        return operations | {"size": self.size / size}, {"dense": self.size, "packed": size}

    def operations(self, choosing: Mapping[Layer, Any], with_bits: bool) -> Costs:
        def cost(layer: Layer, level: Level) -> float:
            return self.positions[layer] * _kept(layer, level) * ((level.bits or 32) / 32 if with_bits else 1)

        return Costs(self.flops, sum(cost(layer, Level()) for layer in self.positions if layer not in choosing), cost)

    def bytes(self, model: nn.Module, choosing: Mapping[Layer, Any], tables: Mapping[Layer, Level]) -> Costs:
        sizes = {layer: _bytes(layer, level) for layer, level in tables.items()} | dict.fromkeys(choosing, 0)
        return Costs(self.size, file_bytes(model, sizes), _bytes)


def latency(table: Mapping[str, Any], menus: Mapping[Layer, list[Level]]) -> Costs:
    """Return the costs in a table of timings. Layers that have no choice count at their dense time."""
    times, names = table["layers"], {layer.name for layer in menus}
    if unknown := [
        f"{x.name} at {level}" for x, menu in menus.items() for level in menu if str(level) not in times.get(x.name, ())
    ]:
        raise OBCError(f"The timings lack {listed(unknown)}. Add them, or ignore those layers.")
    dense = table.get("dense_total") or table["other"] + sum(row["dense"] for row in times.values())
    fixed = table["other"] + sum(row["dense"] for name, row in times.items() if name not in names)
    return Costs(dense, fixed, lambda layer, level: times[layer.name][str(level)])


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
    if level.is_dense:
        return layer.parameter.nbytes
    header = Header.of(layer.shape, layer.parameter.dtype, level, _kept(layer, level))
    has_zeros = header.block_size > 1 and not layer.matrix().all()  # which may split blocks
    return header.smallest(1 if has_zeros else header.block_size).nbytes
