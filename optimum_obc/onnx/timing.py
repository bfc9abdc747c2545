"""A table of timings, measured here with onnxruntime on a batch of typical size."""

import platform
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from ..config.level import Level
from ..errors import require
from ..fitting.run import Run
from ..layers.calls import tapped
from ..layers.kinds import Layer
from ..solvers.activations import ActivationGrid
from ..solvers.grid import range_grid
from ..solvers.matrix import CompressedMatrix
from ..storage.work import Entry


def measured_timings(run: Run, menus: Mapping[Layer, list[Level]]) -> dict[str, Any]:
    versions = [require(module, "onnx").__version__ for module in ("onnx", "onnxscript", "onnxruntime")]
    problem = [(layer.name, layer.shape, menu) for layer, menu in menus.items()]
    store = run.work.under("timings", problem, versions, platform.node(), torch.get_num_threads())
    if (entry := store.read()) is None:
        store.write(entry := Entry({}, run.resources.processes.on_main(partial(_measure, run, menus))))
    return entry.facts


def _measure(run: Run, menus: Mapping[Layer, list[Level]]) -> dict[str, Any]:
    """Time each layer alone. What the whole float model takes beyond them is the same at any level."""
    from .nodes import has_nodes
    from .session import stopwatch

    shapes = defaultdict(list)
    with tapped(filter(has_nodes, menus), lambda layer, inputs: shapes[layer].append(tuple(inputs[0].shape))):
        run.data.typical.run(run.model)

    calls: dict[object, Callable[[], Any]] = {"now": _whole_model(run)}
    if len(run.edits):
        with run.edits.undone():
            calls["dense"] = _whole_model(run)
    keys = defaultdict(list)
    for layer, menu in menus.items():
        for level in dict.fromkeys([Level(), *menu]):
            for shape in shapes[layer]:  # zeros make no difference to onnxruntime
                key = type(layer), layer.geometry, layer.shape, shape, replace(level, sparsity=None)
                if key not in calls:
                    calls[key] = _one_layer(layer, level, shape)
                keys[layer, level].append(key)

    seconds = stopwatch(calls)
    layers = {
        layer.name: {str(level): sum(seconds[key] for key in keys[layer, level]) for level in (Level(), *menu)}
        for layer, menu in menus.items()
    }
    alone = sum(times["dense"] for times in layers.values())
    if alone > seconds["now"]:  # in a tiny model, the cost of a call outweighs the layer
        layers = {
            name: {key: time * seconds["now"] / alone for key, time in row.items()} for name, row in layers.items()
        }
    return {"other": max(0.0, seconds["now"] - alone), "dense_total": seconds.get("dense"), "layers": layers}


def _whole_model(run: Run) -> Callable[[], Any]:
    from .graph import FlatModel, in_float32, to_graph
    from .session import runner

    flat, batch = FlatModel(in_float32(run.model), run.data.typical), run.data.typical
    inputs = dict(zip(flat.input_names, flat.inputs(batch), strict=True))
    return partial(runner(to_graph(flat, batch).SerializeToString()), inputs)


def _one_layer(layer: Layer, level: Level, shape: tuple[int, ...]) -> Callable[[], Any]:
    from .nodes import LayerSpec
    from .session import layer_graph, runner

    weight = layer.matrix().float().cpu()
    grid = range_grid(weight, level.bits, level.symmetric, level.group_size, weight.dtype) if level.bits else None
    activation = ActivationGrid(level.activation_bits, 0.1, 0) if level.activation_bits else None
    spec = LayerSpec(layer, CompressedMatrix(weight != 0, grid.encode(weight) if grid else weight, grid), activation)
    if spec.is_integer_convolution:
        bound = torch.ones(weight[..., 0].numel())
        spec = replace(spec, output_range=(-bound, bound))
    return partial(runner(layer_graph(spec, shape)), {"x": torch.ones(shape)})
