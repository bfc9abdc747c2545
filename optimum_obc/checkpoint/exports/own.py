"""The two formats that hold any model."""

from pathlib import Path
from typing import Any

from torch import nn

from ...errors import warn
from ...structure.shapes import shapes_of
from ...structure.stock_config import needs_plugin
from .. import weights
from ..unloaded import unloaded_tensors
from .base import OWN_SHAPES, Checkpoint, Export


class Packed(Export):
    name, runtimes = "packed", ("torch", "frozen")

    def write(self, checkpoint: Checkpoint, config: dict[str, Any], folder: Path) -> None:
        model = checkpoint.model
        tensors = unloaded_tensors(checkpoint.companions) | weights.packed_tensors(model)
        weights.write(model, tensors, folder, _with_own_shapes(model, config) or config, checkpoint.max_shard_size)


class Dense(Export):
    name, runtimes = "dense", ("torch",)

    def write(self, checkpoint: Checkpoint, config: dict[str, Any], folder: Path) -> None:
        model = checkpoint.model
        if settings := _with_own_shapes(model, config):
            warn(f"{OWN_SHAPES}, so the checkpoint loads only after `import optimum_obc`. ONNX needs no plugin.")
        tensors = unloaded_tensors(checkpoint.companions) | (checkpoint.tensors or weights.dense_tensors(model))
        weights.write(model, tensors, folder, settings, checkpoint.max_shard_size)


def _with_own_shapes(model: nn.Module, config: dict[str, Any]) -> dict[str, Any] | None:
    return config | {"shapes": shapes_of(model)} if needs_plugin(model) else None
