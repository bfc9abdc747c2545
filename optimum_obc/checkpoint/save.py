"""Writing a checkpoint in any format, all or nothing."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from ..data.batch import Batch
from ..distributed import ProcessGroup
from ..errors import OBCError, check_keys, require
from ..storage.atomic import staged
from . import compressed_tensors_format, manifest, weights
from .history import history_of

_WEIGHT_FILES = r"model(-\d{5}-of-\d{5})?\.safetensors(\.index\.json)?|model\.onnx(\.data)?"


@dataclass(frozen=True)
class Checkpoint:
    """A compressed model, and what goes with it."""

    model: nn.Module
    processor: Any = None
    examples: Sequence[Batch] = ()  # inputs to trace an export with. They are not saved.
    scores: Mapping[str, float] | None = None
    max_shard_size: int | str = "5GB"


def save(checkpoint: Checkpoint, folder: Path, format: str) -> None:
    """Write a checkpoint. With several processes, rank 0 writes and the others wait."""
    ProcessGroup.launched().on_main(partial(write, checkpoint, folder, format))


def write(checkpoint: Checkpoint, folder: Path, format: str) -> manifest.Manifest:
    check_format(format)
    model, history = checkpoint.model, history_of(checkpoint.model)
    assert history
    if checkpoint.scores is not None:
        if not isinstance(checkpoint.scores, Mapping) or not all(map(manifest.is_score, checkpoint.scores.values())):
            raise OBCError('scores must map names to finite numbers, such as {"f1": 86.1}.')
        history = replace(history, scores={str(name): float(score) for name, score in checkpoint.scores.items()})

    with staged(folder, "the checkpoint", partial(_outdated, folder)) as stage:
        if format == "onnx":
            from ..onnx import export

            export.write(model, checkpoint.examples, stage)
            weights.write_config(model, stage)
        elif format == "compressed-tensors":
            tensors, settings = compressed_tensors_format.convert(model)
            weights.write(model, tensors, stage, settings, checkpoint.max_shard_size)
            compressed_tensors_format.check_loads(model, stage)
        elif format == "dense":
            weights.write(model, weights.dense_tensors(model), stage, None, checkpoint.max_shard_size)
        else:
            weights.write(model, weights.packed_tensors(model), stage, history.config, checkpoint.max_shard_size)
        if hasattr(checkpoint.processor, "save_pretrained"):
            checkpoint.processor.save_pretrained(stage)
        _scrub(stage)
        description = manifest.describe(model, history, format, _weight_files(stage))
        manifest.write(description, stage)
    return description


def check_format(format: str) -> None:
    """Refuse an unknown format, or one whose extra is missing."""
    check_keys([format], manifest.FORMATS, "format")
    for module in {"onnx": ("onnx", "onnxscript", "onnxruntime"), "compressed-tensors": ("compressed_tensors",)}.get(
        format, ()
    ):
        require(module, format)


def _weight_files(folder: Path) -> list[str]:
    return sorted(name for name in os.listdir(folder) if re.fullmatch(_WEIGHT_FILES, name))


def _outdated(folder: Path) -> list[str]:
    """Weights that a loader would take for the new ones, and those that the old manifest owns."""
    owned = []
    with suppress(OBCError):
        owned = manifest.read(folder / manifest.NAME)["files"]
    return [name for name in _weight_files(folder) if name in owned or "safetensors" in name]


def _scrub(folder: Path) -> None:
    """Remove the local paths that configs and tokenizers note."""

    def without_paths(values: dict[str, Any]) -> dict[str, Any]:
        notes = [key for key in values if key.endswith(("name_or_path", "_file", "_dir"))]
        return {key: value for key, value in values.items() if key not in notes or not isinstance(value, str)}

    for path in folder.glob("*config.json"):
        text = path.read_text(encoding="utf-8")
        if (cleaned := json.loads(text, object_hook=without_paths)) != json.loads(text):
            path.write_text(json.dumps(cleaned, indent=2) + "\n", encoding="utf-8")
