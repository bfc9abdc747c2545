"""A table of timings in plain torch, where only a layer's shape makes a difference."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from statistics import median
from typing import Any

from torch import nn

from ..config.level import Level
from ..data.batch import Batch
from ..layers.kinds import Layer
from ..runtimes.stopwatch import now
from ..structure.block import Block

_ROUNDS = 5


def torch_timings(
    model: nn.Module, batches: Sequence[Batch], menus: Mapping[Layer, list[Level]], blocks: Sequence[Block]
) -> tuple[dict[str, Any], list[float]]:
    """Return the table, and each block's time between its layers. All are shares of one whole pass."""
    rounds = [_shares(model, batches, list(menus), blocks) for _ in range(_ROUNDS + 1)][1:]
    shares = {key: median(shares[key] for shares in rounds) for key in (*menus, *blocks)}
    layers = {x.name: {str(level): shares[x] for level in (Level(), *menu)} for x, menu in menus.items()}
    other = max(0.0, 1 - sum(shares[layer] for layer in menus))
    return {"other": other, "layers": layers}, [max(0.0, shares[block]) for block in blocks]


def _shares(
    model: nn.Module, batches: Sequence[Batch], layers: list[Layer], blocks: Sequence[Block]
) -> dict[Any, float]:
    seconds: dict[Any, float] = defaultdict(float)
    started: dict[Any, float] = {}
    timed = [layer for layer in layers if layer.attribute == "weight"]

    def before(layer: Layer, *_: Any) -> None:
        started[layer] = now()
        for block in blocks:
            if layer in block.producers:
                started.setdefault(block, started[layer])

    def after(layer: Layer, *_: Any) -> None:
        end = now()
        spent = end - started.pop(layer)
        seconds[layer] += spent
        for block in (block for block in blocks if block in started):
            seconds[block] -= spent  # the time of any layer is counted on its own
            if layer == block.consumer:
                seconds[block] += end - started.pop(block)

    with ExitStack() as stack:
        for layer in timed:
            stack.enter_context(layer.module.register_forward_pre_hook(partial(before, layer)))
            stack.enter_context(layer.module.register_forward_hook(partial(after, layer)))
        start = now()
        for batch in batches:
            batch.run(model)
        total = now() - start
    return defaultdict(float, {key: value / total for key, value in seconds.items()})
