"""The runtimes that open an ONNX export. Their packages are optional, so they are imported only when used."""

import tempfile
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..batches.batch import Batch
from ..config.level import INT8, Choices, Level
from ..errors import ONNX_MODULES, OBCError, first_line, require
from ..layers.calls import twin_of
from ..layers.kinds import Layer
from ..onnx.flat import PAST, PRESENT
from ..onnx.session import Session, import_openvino, in_onnxruntime, in_openvino
from .base import Call, Runtime
from .stand_ins import stand_in


class GraphRuntime(Runtime):
    levels: Choices = [{}, INT8, {"bits": 4, "group_size": 32}]
    format = "onnx"
    most_drafts = 2  # each takes an export
    can_generate = False
    extra: str  # that installs it
    files = {"onnx": "model.onnx"}  # that it opens, in each format

    @abstractmethod
    def session(self, graph: bytes | str) -> Session:
        """Open a serialized graph, or a file."""

    def check_installed(self) -> None:
        for module in ONNX_MODULES:
            require(module, self.extra)

    def open(self, folder: Path, config: object = None, format: str = "onnx") -> nn.Module:
        """Return the model that was exported to this folder."""
        self.check_installed()
        try:
            return GraphModel(self.session(str(folder / self.files[format])), config)
        except Exception as error:  # the runtimes' errors have no common base
            raise OBCError(
                f"{self.name} cannot open the ONNX model ({first_line(error)}). Use another runtime."
            ) from error

    def build(self, model: nn.Module, examples: Sequence[Batch] = ()) -> nn.Module:
        with exported(model, examples, is_checked=True) as folder:
            return self.open(folder, getattr(model, "config", None))

    def build_for_timing(self, model: nn.Module, examples: Sequence[Batch]) -> nn.Module:
        with exported(twin_of(model).cpu(), examples, is_checked=False) as folder:
            return self.open(folder, getattr(model, "config", None))

    def can_time(self, layer: Layer) -> bool:
        return layer.attribute == "weight"

    def layer_call(self, layer: Layer, level: Level, x: Tensor) -> Call:
        from ..onnx.graph import layer_graph
        from ..onnx.nodes import LayerSpec

        matrix, header = stand_in(layer, level)
        spec = LayerSpec(layer, matrix, header.activation)
        if spec.is_integer_convolution:
            bound = torch.ones(layer.shape[0] * layer.shape[1])
            spec = replace(spec, output_range=(-bound, bound))
        return partial(self.session(layer_graph(spec, tuple(x.shape))), {"x": x})


class OnnxRuntime(GraphRuntime):
    name, extra = "onnxruntime", "onnx"

    def session(self, graph: bytes | str) -> Session:
        return in_onnxruntime(graph)


class OpenVINO(GraphRuntime):
    name = extra = "openvino"
    files = GraphRuntime.files | {"openvino": "openvino_model.xml"}

    def check_installed(self) -> None:
        super().check_installed()
        import_openvino()

    def session(self, graph: bytes | str) -> Session:
        return in_openvino(graph)


@contextmanager
def exported(model: nn.Module, examples: Sequence[Batch], is_checked: bool) -> Iterator[Path]:
    """Yield a temporary folder that holds the model's ONNX export."""
    from ..onnx import export

    with tempfile.TemporaryDirectory(prefix="optimum-obc-", ignore_cleanup_errors=True) as folder:
        export.write(model, examples, Path(folder), is_checked)
        yield Path(folder)


class GraphModel(nn.Module):
    """A graph that is called like the torch model that it came from.

    It returns its outputs by name, or a lone `output` as it is. A decoder starts from an empty cache.
    """

    def __init__(self, session: Session, config: Any = None) -> None:
        super().__init__()
        self.session, self.config = session, config
        names = ("input_ids", "pixel_values", "input_features", "input_values")
        self.main_input_name = next((name for name in names if name in session.inputs), None)

    def forward(self, *args: Tensor, **kwargs: Any) -> Any:
        inputs = dict(zip(self.session.inputs, args, strict=False)) | kwargs
        if "input_ids" in inputs:
            inputs = self._for_text(inputs["input_ids"]) | inputs
        if "decoder_input_ids" in inputs:
            inputs.setdefault("decoder_attention_mask", torch.ones_like(inputs["decoder_input_ids"]))
        if missing := [name for name in self.session.inputs if name not in inputs]:
            raise OBCError(f"The ONNX model needs the input {missing[0]}, which the data does not give.")
        if "token_type_ids" not in self.session.inputs and torch.as_tensor(inputs.get("token_type_ids", 0)).any():
            if getattr(self.config, "type_vocab_size", 0) > 1:
                raise OBCError(
                    "The ONNX model takes no token_type_ids, which this data needs. Export it with such data."
                )
        outputs = dict(zip(self.session.outputs, self.session(inputs), strict=True))
        return outputs.get("output", {name: x for name, x in outputs.items() if not name.startswith(f"{PRESENT}.")})

    def _for_text(self, ids: Tensor) -> dict[str, Tensor]:
        """Return the inputs that a caller may leave out."""
        caches = {name: shape for name, shape in self.session.inputs.items() if name.startswith(f"{PAST}.")}
        empty = {name: torch.zeros(len(ids), shape[1] or 0, 0, shape[3] or 0) for name, shape in caches.items()}
        return {"attention_mask": torch.ones_like(ids), "token_type_ids": torch.zeros_like(ids), **empty}
