"""Measuring what each layer costs in a runtime, at each of its levels.

A layer's share of the dense model's time is measured in torch, in its place. What a level makes of that share is
measured in the runtime, on the layer alone. A layer that can be fused also answers for its tail, which is the time
until the next layer starts, and is rid of that at the levels that fuse it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from .. import stopwatch
from ..batches.batch import Batch
from ..config.level import Level, families
from ..layers.calls import tapped
from ..layers.edits import EditLog
from ..layers.kinds import Layer, all_layers
from ..structure.block import Block
from .base import Call, Runtime

_TIMED_IN_FAMILY = 4  # of levels that differ only in their share of zeros. The others lie on lines between them.
SECONDS = 2.0  # for each of the two measurements, unless its fewest rounds take longer
Menus = Mapping[Layer, Sequence[Level]]


class Timings(NamedTuple):
    """Times, as shares of one pass of the dense model."""

    table: dict[str, Any]  # in the form that users give
    inside: list[float]  # each block's time between its layers, which is part of the table's "other"


class _Tail(NamedTuple):
    layer: Layer


def measure_timings(
    runtime: Runtime,
    model: nn.Module,
    batch: Batch,
    menus: Menus,
    blocks: Sequence[Block],
    fused: Collection[Layer] = (),
) -> Timings:
    edits = EditLog()
    with runtime.placed(model):
        with edits.trial():
            runtime.speed_up_the_rest(model, edits)
            shares = _shares(model, batch, list(menus), blocks, fused)
        ratios = _ratios(runtime, model, batch, menus, fused)

    def price(layer: Layer, level: Level) -> float:
        tail = shares[_Tail(layer)] if layer in fused and not runtime.fuses(layer, level) else 0.0
        return shares[layer] * ratios.get((layer, level), 1.0) + tail

    layers = {x.name: {str(level): price(x, level) for level in (Level(), *menu)} for x, menu in menus.items()}
    other = max(0.0, 1 - sum(row["dense"] for row in layers.values()))
    return Timings({"other": other, "layers": layers}, [max(0.0, shares[block]) for block in blocks])


def _shares(
    model: nn.Module, batch: Batch, layers: list[Layer], blocks: Sequence[Block], fused: Collection[Layer]
) -> dict[Any, float]:
    """Return the share of a pass that each layer takes, each block between its layers, and each fused layer's tail."""
    passes: list[dict[Any, float]] = []

    def one_pass() -> None:
        with _clocked(layers, blocks) as seconds, _tails_clocked(model, fused, seconds):
            start = stopwatch.now()
            batch.run(model)
            total = max(stopwatch.now() - start, 1e-9)
        passes.append({part: seconds[part] / total for part in (*layers, *blocks, *map(_Tail, fused))})

    stopwatch.time_in_turns({"pass": one_pass}, SECONDS)
    return {part: median(shares[part] for shares in passes[1:]) for part in passes[0]}


@contextmanager
def _clocked(layers: list[Layer], blocks: Sequence[Block]) -> Iterator[dict[Any, float]]:
    """Yield a dict that gains each layer's and each block's seconds, as the model runs."""
    seconds: dict[Any, float] = defaultdict(float)
    started: dict[Any, float] = {}
    fed = {layer: [block for block in blocks if layer in block.producers] for layer in layers}

    def before(layer: Layer, *_: Any) -> None:
        started[layer] = stopwatch.now()
        for block in fed[layer]:
            started.setdefault(block, started[layer])

    def after(layer: Layer, *_: Any) -> None:
        end = stopwatch.now()
        spent = end - started.pop(layer)
        seconds[layer] += spent
        for block in [part for part in started if isinstance(part, Block)]:
            seconds[block] -= spent  # the time of any layer is counted on its own
            if layer == block.consumer:
                seconds[block] += end - started.pop(block)

    with ExitStack() as stack:
        for layer in layers:
            if layer.attribute == "weight":
                stack.enter_context(layer.module.register_forward_pre_hook(partial(before, layer)))
                stack.enter_context(layer.module.register_forward_hook(partial(after, layer)))
        yield seconds


@contextmanager
def _tails_clocked(model: nn.Module, fused: Collection[Layer], seconds: dict[Any, float]) -> Iterator[None]:
    ended: dict[Layer, float] = {}

    def before(*_: Any) -> None:
        while ended:
            layer, end = ended.popitem()
            seconds[_Tail(layer)] += stopwatch.now() - end

    def after(layer: Layer, *_: Any) -> None:
        ended[layer] = stopwatch.now()

    with ExitStack() as stack:
        for layer in all_layers(model) if fused else []:
            stack.enter_context(layer.module.register_forward_pre_hook(before))
        for layer in fused:
            stack.enter_context(layer.module.register_forward_hook(partial(after, layer)))
        yield


def _ratios(
    runtime: Runtime, model: nn.Module, batch: Batch, menus: Menus, fused: Collection[Layer]
) -> dict[tuple[Layer, Level], float]:
    """Return each level's time over its layer's dense time. Layers that are alike are timed once."""
    varied = [layer for layer, menu in menus.items() if runtime.can_time(layer) and any(not x.is_dense for x in menu)]
    shapes, inputs, keys, calls = defaultdict(list), {}, defaultdict(list), dict[Any, Call]()
    with tapped(varied, lambda layer, seen: shapes[layer].append(tuple(seen[0].shape))):
        batch.run(model)
    for layer in varied:
        for level in (Level(), *(level for family in families(menus[layer]) for level in _anchors(family))):
            call_of = runtime.fused_call if layer in fused and runtime.fuses(layer, level) else runtime.layer_call
            for shape in shapes[layer]:
                key = call_of, type(layer), layer.geometry, layer.shape, shape, str(runtime.effective(level))
                if shape not in inputs:
                    inputs[shape] = torch.rand(shape, generator=torch.Generator().manual_seed(0))
                if key not in calls:
                    calls[key] = call_of(layer, runtime.effective(level), inputs[shape])
                keys[layer, level].append(key)
    seconds = stopwatch.typical_seconds(calls, SECONDS) if calls else {}
    totals = {pair: sum(seconds[key] for key in own) for pair, own in keys.items()}

    ratios = {}
    for layer in (layer for layer in varied if shapes[layer]):
        for family in families(menus[layer]):
            timed = _anchors(family)
            known = [level.zero_share for level in timed], [totals[layer, level] for level in timed]
            for level in family:
                ratios[layer, level] = float(np.interp(level.zero_share, *known)) / totals[layer, Level()]
    return ratios


def _anchors(family: list[Level]) -> list[Level]:
    places = np.linspace(0, len(family) - 1, min(len(family), _TIMED_IN_FAMILY))
    return [family[round(place)] for place in places]
