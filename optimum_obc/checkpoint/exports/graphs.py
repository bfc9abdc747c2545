"""ONNX and OpenVINO. The code that writes them is imported late, since it needs their extras."""

from functools import partial
from pathlib import Path
from typing import Any

from ...errors import ONNX_MODULES, OBCError
from ...number_formats.schemes import SCHEMES
from ...onnx.session import import_openvino
from .. import weights
from .base import Checkpoint, Export, Offered, Reopener


class Onnx(Export):
    name, modules = "onnx", ONNX_MODULES
    runtimes: tuple[str, ...] = ("onnxruntime", "openvino")

    def check_plan(self, checkpoint: Checkpoint, offered: Offered) -> None:
        for level in (menu[0] for menu in offered.values() if len(menu) == 1):
            if level.scheme and SCHEMES[level.scheme].inputs:
                raise OBCError(f'{self.name} cannot round inputs as {level.scheme} does. Use "compressed-tensors".')

    def write(self, checkpoint: Checkpoint, config: dict[str, Any], folder: Path) -> Reopener | None:
        from .. import graph_formats

        model = checkpoint.model
        graph_formats.write(model, checkpoint.processor, checkpoint.examples, folder, self.name)
        weights.write_config(model, folder)
        return partial(graph_formats.reopened, model, folder, self.name) if graph_formats.rounds_more(model) else None


class OpenVino(Onnx):
    name, runtimes = "openvino", ("openvino",)

    def check_installed(self) -> None:
        super().check_installed()
        import_openvino()
