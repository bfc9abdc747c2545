"""A model as it runs in each runtime."""

import copy
import tempfile
from collections.abc import Sequence
from pathlib import Path

from torch import nn

from ..config.level import GRAPH_RUNTIMES
from ..data.batch import Batch
from ..errors import ONNX_MODULES, OBCError, first_line, require
from ..frozen.freezing import freeze, is_frozen
from ..layers.state import compressed_layers


def check_installed(runtime: str) -> None:
    if runtime in GRAPH_RUNTIMES:
        for module in ONNX_MODULES:
            require(module, "onnx" if runtime == "onnxruntime" else runtime)
    if runtime == "openvino":
        from ..onnx.session import import_openvino

        import_openvino()


def in_runtimes(
    model: nn.Module, runtimes: Sequence[str], examples: Sequence[Batch], is_checked: bool = True
) -> dict[str, nn.Module]:
    """Return the model for each runtime, and leave the one given as it is. Graphs share one export."""
    found = {"torch": model}
    if "frozen" in runtimes:
        found["frozen"] = freeze(copy.deepcopy(model)) if compressed_layers(model) and not is_frozen(model) else model
    if of_graphs := [runtime for runtime in runtimes if runtime in GRAPH_RUNTIMES]:
        from ..onnx import export

        with tempfile.TemporaryDirectory(prefix="optimum-obc-", ignore_cleanup_errors=True) as folder:
            export.write(model, examples, Path(folder), is_checked)
            found |= {x: open_graph(Path(folder), x, getattr(model, "config", None)) for x in of_graphs}
    return {runtime: found[runtime] for runtime in runtimes}


def open_graph(folder: Path, runtime: str, config: object = None) -> nn.Module:
    check_installed(runtime)
    from ..onnx.export import FILE
    from ..onnx.session import runner
    from .graphs import GraphModel

    try:
        return GraphModel(runner(str(folder / FILE), runtime), config)
    except Exception as error:  # the runtimes' errors have no common base
        raise OBCError(f"{runtime} cannot open the ONNX model ({first_line(error)}). Use another runtime.") from error
