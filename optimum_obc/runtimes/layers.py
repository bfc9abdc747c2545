"""Timing single layers in a runtime, at each of their levels."""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from ..config.level import GRAPH_RUNTIMES, Level
from ..data.batch import Batch
from ..frozen.freezing import can_freeze, freeze
from ..layers.calls import tapped
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from .stand_ins import install_stand_in, stand_in
from .stopwatch import typical_seconds

Calls = dict[object, Callable[[], Any]]


def time_layers(
    model: nn.Module, batch: Batch, menus: Mapping[Layer, list[Level]], runtime: str, others: Calls | None = None
) -> tuple[dict[Layer, dict[Level, float]], dict[object, float]]:
    """Return each layer's seconds on this batch, and those of the `others`. A layer that has no kernel gets 0."""
    shapes, keys, calls = defaultdict(list), defaultdict(list), dict(others or {})
    timed = [
        layer for layer in menus if (layer.attribute == "weight" if runtime in GRAPH_RUNTIMES else can_freeze(layer))
    ]
    with tapped(timed, lambda layer, inputs: shapes[layer].append(tuple(inputs[0].shape))):
        batch.run(model)
    levels = {layer: list(dict.fromkeys([Level(), *menu])) for layer, menu in menus.items()}
    for layer in timed:
        for level, shape in ((level, shape) for level in levels[layer] for shape in shapes[layer]):
            gains_from_zeros = runtime == "frozen" and not level.misfit(layer.shape[2])
            running = level if gains_from_zeros else replace(level, sparsity=None)
            key = type(layer), layer.geometry, layer.shape, shape, str(running)
            if key not in calls:
                calls[key] = _call(layer, running, shape, runtime)
            keys[layer, level].append(key)
    seconds = typical_seconds(calls) if calls else {}
    return {x: {level: sum(seconds[key] for key in keys[x, level]) for level in levels[x]} for x in menus}, seconds


def _call(layer: Layer, level: Level, shape: tuple[int, ...], runtime: str) -> Callable[[], Any]:
    x = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    if runtime in GRAPH_RUNTIMES:
        return partial(_graph(layer, level, shape, runtime), {"x": x})
    module = copy.deepcopy(layer.module).float()
    install_stand_in(replace(layer, module=module), level, EditLog())
    if runtime == "torch":
        return partial(module, x.to(layer.parameter.device))
    return partial(freeze(module.cpu()) if level.changes_weights else module.cpu(), x)


def _graph(layer: Layer, level: Level, shape: tuple[int, ...], runtime: str) -> Callable[..., Any]:
    from ..onnx.graph import layer_graph
    from ..onnx.nodes import LayerSpec
    from ..onnx.session import runner

    matrix, header = stand_in(layer, level)
    spec = LayerSpec(layer, matrix, header.activation)
    if spec.is_integer_convolution:
        bound = torch.ones(layer.shape[0] * layer.shape[1])
        spec = replace(spec, output_range=(-bound, bound))
    return runner(layer_graph(spec, shape), runtime)
