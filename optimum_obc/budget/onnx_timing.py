"""A table of timings, for a budget that names no runtime: measured in onnxruntime, on a typical batch."""

import platform
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch

from ..config.level import Level
from ..errors import ONNX_MODULES, require
from ..fitting.run import Run
from ..layers.kinds import Layer
from ..runtimes.layers import time_layers
from ..storage.work import Entry


def measured_timings(run: Run, menus: Mapping[Layer, list[Level]]) -> dict[str, Any]:
    versions = [require(module, "onnx").__version__ for module in ONNX_MODULES]
    problem = [(layer.name, layer.shape, menu) for layer, menu in menus.items()]
    store = run.work.under("timings", problem, versions, platform.node(), torch.get_num_threads())
    measure = partial(_measure, run, menus)
    return store.read_or(lambda: Entry({}, run.resources.processes.on_main(measure))).facts


def _measure(run: Run, menus: Mapping[Layer, list[Level]]) -> dict[str, Any]:
    """Time each layer alone. What the whole float model takes beyond them is the same at any level."""
    calls: dict[object, Callable[[], Any]] = {"now": _whole_model(run)}
    if len(run.edits):
        with run.edits.undone():
            calls["dense"] = _whole_model(run)
    times, seconds = time_layers(run.model, run.data.typical, menus, "onnxruntime", calls)
    layers = {layer.name: {str(level): time for level, time in row.items()} for layer, row in times.items()}
    alone = sum(times["dense"] for times in layers.values())
    if alone > seconds["now"]:  # in a tiny model, the cost of a call outweighs the layer
        layers = {
            name: {key: time * seconds["now"] / alone for key, time in row.items()} for name, row in layers.items()
        }
    return {"other": max(0.0, seconds["now"] - alone), "dense_total": seconds.get("dense"), "layers": layers}


def _whole_model(run: Run) -> Callable[[], Any]:
    from ..onnx.flat import FlatModel
    from ..onnx.graph import in_float32, to_graph
    from ..onnx.session import runner

    flat, batch = FlatModel(in_float32(run.model), run.data.typical), run.data.typical
    inputs = dict(zip(flat.input_names, flat.inputs(batch), strict=True))
    return partial(runner(to_graph(flat, batch).SerializeToString()), inputs)
