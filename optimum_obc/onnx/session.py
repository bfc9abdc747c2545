"""Running and timing graphs in onnxruntime."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import onnxruntime
import torch
from onnx import TensorProto, helper
from torch import Tensor

from .nodes import OPSET, Builder, LayerSpec

K = TypeVar("K")


def runner(graph: bytes | str) -> Callable[[Mapping[str, Tensor]], list[Tensor]]:
    """Return a function that runs a serialized graph, or a file, with as many threads as torch has."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    options.add_session_config_entry("session.force_spinning_stop", "1")  # idle sessions must not take a core
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    names = [item.name for item in session.get_inputs()]

    def run(inputs: Mapping[str, Tensor]) -> list[Tensor]:
        return [torch.from_numpy(x) for x in session.run(None, {name: inputs[name].cpu().numpy() for name in names})]

    return run


def layer_graph(spec: LayerSpec, shape: Sequence[int]) -> bytes:
    """Build one layer's graph, from `x` to `y`. Its batch axis is dynamic, so that it is fused as in an export."""
    builder = Builder()
    builder.add(spec, "x", "y", len(shape))
    sizes: list[Any] = ["batch", *shape[1:]] if len(shape) > 1 else list(shape)
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, size) for name, size in (("x", sizes), ("y", None)))
    graph = helper.make_graph(builder.nodes, "layer", [x], [y], list(builder.constants.values()))
    opsets = [helper.make_opsetid("", OPSET), helper.make_opsetid("com.microsoft", 1)]
    return bytes(helper.make_model(graph, opset_imports=opsets, ir_version=10).SerializeToString())


def stopwatch(calls: Mapping[K, Callable[[], Any]], rounds: int = 15) -> dict[K, float]:
    """Return the median seconds of each call. They take turns, so that a busy moment slows them all alike."""
    times: dict[K, list[float]] = {key: [] for key in calls}
    for _ in range(rounds):
        for key, call in calls.items():
            call()  # warms the caches and wakes the threads
            start = time.perf_counter()
            call()
            times[key].append(time.perf_counter() - start)
    return {key: sorted(values)[rounds // 2] for key, values in times.items()}
