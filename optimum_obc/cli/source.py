"""What `--model` names: a plain model, a compressed checkpoint or an ONNX export."""

from functools import cached_property
from typing import Any

import torch
import transformers
from torch import nn

from ..checkpoint import manifest, pretrained
from ..checkpoint.loading import check_weights, fetch, load
from ..errors import OBCError
from ..runtimes import RUNTIMES, GraphRuntime, Runtime


class ModelSource:
    def __init__(self, name: str) -> None:
        self.name = name
        path = fetch(name, [manifest.NAME]) / manifest.NAME
        self.manifest = manifest.read(path) if path.exists() else {}
        self.has_graph = self.manifest.get("format") in manifest.GRAPH_FORMATS
        self.is_graph = self.has_graph and not self.manifest["beside"]  # and nothing else
        self.graph_runtimes: list[Runtime] = [
            x for x in RUNTIMES.values() if isinstance(x, GraphRuntime) and self.manifest.get("format") in x.files
        ]

    @cached_property
    def config(self) -> Any:
        folder = fetch(self.name, ["config.json"])
        if not (folder / "config.json").exists():
            raise OBCError(f"{self.name} has no config.json, so it holds no transformers model. Use it from Python.")
        return transformers.AutoConfig.from_pretrained(folder)

    def graph_in(self, runtime: Runtime) -> nn.Module | None:
        """Return the export in this runtime, if there is one and the runtime opens such."""
        if runtime in self.graph_runtimes and isinstance(runtime, GraphRuntime):
            folder = fetch(self.name, self.manifest["files"])
            check_weights(folder, self.manifest)
            return runtime.open(folder, self.config, self.manifest["format"])
        return None

    def model(self, frozen: bool = False, **options: Any) -> nn.Module:
        if self.is_graph:
            flags = " or ".join(f"--runtime {runtime.name}" for runtime in self.graph_runtimes)
            kind = "an ONNX export" if self.manifest["format"] == "onnx" else "an export for OpenVINO"
            raise OBCError(f"{self.name} is {kind}. Pass {flags}.")
        if frozen and not self.manifest:
            raise OBCError(f"{self.name} has not been compressed, so it cannot be frozen. Pass --runtime torch.")
        if not self.manifest:
            return pretrained.load_model(self.name, strict=True, **options)
        model: nn.Module = load(self.name, frozen=frozen and self.manifest["format"] == "packed", **options)
        return model

    def dense_architecture(self) -> nn.Module:
        """Return the model as it was before it was compressed, but with random weights. That serves for timing."""
        if self.manifest["resized"]:
            raise OBCError("This checkpoint does not say what its shapes were. Pass the original model as --dense.")
        values = self.config.to_dict() | self.manifest["dense_config"]
        values.pop("quantization_config", None)
        config = type(self.config).from_dict(values)
        kind = pretrained.task_class(config, {})
        model: nn.Module = kind.from_config(config) if hasattr(kind, "from_config") else kind(config)
        return model.to(torch.float32).eval()
