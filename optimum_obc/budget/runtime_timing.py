"""The costs of a latency budget that names its runtime.

A layer's share of the dense model's time is measured in torch, in its place. What a level makes of that share
is measured in the runtime, on the layer alone. `speed_check.py` then corrects the total.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from statistics import linear_regression
from typing import Any

from ..config.level import Level
from ..config.settings import has_runtime_menu
from ..data.batch import Batch
from ..fitting.run import Run
from ..frozen.attention import speed_up_attention
from ..layers.kinds import Convolution, Layer
from ..runtimes.layers import time_layers
from ..runtimes.stopwatch import machine
from ..storage.work import Entry
from ..structure.block import Block
from .costs import Latency
from .torch_timing import torch_timings

_LEAST_GAIN = 0.85  # a level must take at most this share of a layer's dense time, or it is not worth scoring
Menus = Mapping[Layer, list[Level]]


def runtime_latency(
    run: Run, menus: Menus, blocks: Sequence[Block], batches: Sequence[Batch]
) -> tuple[Latency, dict[Layer, list[Level]]]:
    """Return the costs, and the menus without the levels of our own that gain nothing here."""
    runtime = run.config.budget and run.config.budget.runtime
    assert runtime
    batch = batches[len(batches) // 2]
    problem = [(layer.name, menu) for layer, menu in menus.items()], [block.name for block in blocks]
    store = run.work.under("timings", runtime, problem, batch.form(), machine())
    with run.edits.undone(), run.progress.task("timing layers", "timing the layers"):
        measure = partial(_measure, run, menus, blocks, batch, runtime)
        entry = store.read_or(lambda: Entry({}, run.resources.processes.on_main(measure)))
        table = entry.facts["table"]
        inside, overheads = dict(zip(blocks, entry.facts["inside"], strict=True)), {}
        if runtime == "frozen":
            is_fused = partial(_absorbs_its_norm, run=run, menus=menus)
            inside = {block: time for block, time in inside.items() if not all(map(is_fused, block.producers))}
            convolutions: list[Layer] = [layer for layer in menus if isinstance(layer, Convolution)]
            overheads = {layer: overhead(menus[layer], table["layers"][layer.name]) for layer in convolutions}
        if has_runtime_menu(run.config):
            menus = {layer: _worth_scoring(menu, table["layers"][layer.name]) for layer, menu in menus.items()}
        return Latency(table, menus, inside, overheads), dict(menus)


def _measure(run: Run, menus: Menus, blocks: Sequence[Block], batch: Batch, runtime: str) -> dict[str, Any]:
    with run.edits.trial():
        speed_up_attention(run.model.modules() if runtime == "frozen" else (), run.edits)
        table, inside = torch_timings(run.model, [batch], menus, blocks)
    varied = {layer: menu for layer, menu in menus.items() if not all(level.is_dense for level in menu)}
    for layer, seconds in time_layers(run.model, batch, varied, runtime)[0].items():
        share, dense = table["layers"][layer.name]["dense"], seconds[Level()]
        if dense:
            table["layers"][layer.name] = {str(level): share * time / dense for level, time in seconds.items()}
    return {"table": table, "inside": inside}


def overhead(menu: list[Level], times: Mapping[str, float]) -> float:
    """Return the time that a layer would take if all its weights were zeros, along the line through its levels.

    That is the reading of its inputs and the writing of its outputs. It is most of a narrow convolution's time.
    A Linear layer's is small, and shrinks with the layer.
    """
    in_blocks = [level for level in menu if level.block_size > 1 and level.activation_bits]
    kept, seconds = [1 - level.zero_share for level in in_blocks], [times[str(level)] for level in in_blocks]
    if len(set(kept)) < 2:
        return 0.0
    slope, intercept = linear_regression(kept, seconds)
    return max(0.0, min(intercept, *times.values())) if slope > 0 else 0.0


def _absorbs_its_norm(layer: Layer, run: Run, menus: Menus) -> bool:
    """Return whether a frozen layer will run the batch norm after it inside its kernel, where that takes no time."""
    has_kernel = isinstance(layer, Convolution) and layer.shape[0] == 1
    is_integer = any(level.activation_bits for level in menus.get(layer, ()))
    return has_kernel and is_integer and bool(run.survey.uses[layer].norms)


def _worth_scoring(menu: list[Level], times: Mapping[str, float]) -> list[Level]:
    """The first level is the config's own, and always stays."""
    return menu[:1] + [level for level in menu[1:] if times[str(level)] < _LEAST_GAIN * times[str(menu[0])]]
