"""Running graphs in onnxruntime and in OpenVINO, with as many threads as torch has."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import require


@dataclass(frozen=True)
class Session:
    inputs: dict[str, list[int | None]]  # the shape of each, with None for a dynamic axis
    outputs: list[str]
    run: Callable[[dict[str, np.ndarray]], list[np.ndarray]]

    def __call__(self, inputs: Mapping[str, Tensor]) -> list[Tensor]:
        return list(map(torch.from_numpy, self.run({name: inputs[name].cpu().numpy() for name in self.inputs})))


def in_onnxruntime(graph: bytes | str) -> Session:
    """Open a serialized graph, or a file."""
    onnxruntime = require("onnxruntime", "onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    options.add_session_config_entry("session.force_spinning_stop", "1")  # idle sessions must not take a core
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    inputs = {x.name: [size if isinstance(size, int) else None for size in x.shape] for x in session.get_inputs()}
    return Session(inputs, [x.name for x in session.get_outputs()], lambda feed: session.run(None, feed))


def import_openvino() -> ModuleType:
    """Import OpenVINO without its report of usage, which it sends on import unless it believes that it is in CI."""
    before, os.environ["CI"] = os.environ.get("CI"), "true"
    try:
        return require("openvino", "openvino")
    finally:
        os.environ.pop("CI") if before is None else os.environ.update(CI=before)


@cache
def _openvino_core() -> Any:
    """Return one core that is never freed, since it gives this thread a stack for signals.

    The last core frees that stack. If another thread's garbage collection does so, the next Ctrl-C is a crash.
    """
    return import_openvino().Core()


def convert_to_openvino(graph: Path, target: Path) -> None:
    """Write OpenVINO's own files, once it has shown that it can compile them."""
    model = _openvino_core().read_model(graph)
    _openvino_core().compile_model(model, "CPU")
    import_openvino().save_model(model, target, compress_to_fp16=False)


def in_openvino(graph: bytes | str) -> Session:
    """Open a serialized graph, or a file."""
    core = _openvino_core()
    options = {
        "INFERENCE_NUM_THREADS": torch.get_num_threads(),
        "INFERENCE_PRECISION_HINT": "f32",  # or some processors would compute in 16 bits
        "ENABLE_CPU_PINNING": False,
    }
    model = core.read_model(graph)
    inputs = {x.any_name: [len(size) if size.is_static else None for size in x.partial_shape] for x in model.inputs}
    outputs = [x.get_friendly_name().removesuffix("/sink_port_0") for x in model.get_results()]
    request = core.compile_model(model, "CPU", options).create_infer_request()
    return Session(inputs, outputs, lambda feed: list(request.infer(feed, share_inputs=True).values()))
