"""Writing a checkpoint in any format, all or nothing."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from ..batches.batch import Batch
from ..batches.calibration import spaced
from ..config.options import DataOptions
from ..data.reading import read_calibration_data
from ..distributed import ProcessGroup
from ..errors import OBCError, listed, warn
from ..frozen.freezing import thaw
from ..layers.calls import evaluating
from ..layers.edits import EditLog
from ..layers.kinds import all_layers
from ..layers.mirror import mirror_of
from ..layers.slots import tensors_of
from ..layers.state import is_resized
from ..layers.wrappers import uncompile
from ..storage.atomic import BACKUP, check_writable, staged
from . import figures, manifest, replacing
from .beside import write_companions
from .exports import Checkpoint, export_named
from .history import history_of

MOST_EXAMPLES, _EXAMPLE_SAMPLES = 8, 128  # batches that an export is traced and checked with, and their samples


def read_examples(data: Any, model: nn.Module, processor: Any) -> list[Batch]:
    """Return a few batches, for an export."""
    with evaluating(model):
        batches = read_calibration_data(data, model, processor, DataOptions(_EXAMPLE_SAMPLES)).unpadded
    return spaced(batches, MOST_EXAMPLES)


def plain_copy(model: nn.Module) -> nn.Module:
    """Return a copy to write, without compiled parts or frozen layers. The model itself may be in use meanwhile."""
    mirror = mirror_of(model)
    uncompile(mirror, EditLog())
    thaw(mirror)
    return mirror


def save(checkpoint: Checkpoint, folder: Path, format: str, overwrite: bool) -> None:
    """Write a checkpoint. With several processes, rank 0 writes and the others wait."""
    ProcessGroup.launched().on_main(partial(write, checkpoint, folder, format, overwrite))


def write(checkpoint: Checkpoint, folder: Path, format: str, overwrite: bool = False) -> manifest.Manifest:
    export, history = export_named(format), history_of(checkpoint.model)
    assert history
    history = history.for_weights(checkpoint.tensors or tensors_of(checkpoint.model))
    if history.warning and history.needs_force and not checkpoint.force:
        raise OBCError(rejection(checkpoint, folder))
    if checkpoint.scores is not None:
        if not isinstance(checkpoint.scores, Mapping) or not all(map(manifest.is_score, checkpoint.scores.values())):
            raise OBCError('scores must map names to finite numbers, such as {"f1": 86.1}.')
        history = replace(history, scores={str(name): float(score) for name, score in checkpoint.scores.items()})

    if resized := [layer.name for layer in all_layers(checkpoint.model) if is_resized(layer)]:
        warn(f"These tables were resized after they were rounded, so they are saved as floats: {listed(resized)}.")
        history = replace(history, reduction={}, size={})

    with staged(folder, "the checkpoint") as stage:
        reopened = export.write(checkpoint, history.config, stage.path)
        history = figures.of_export(history, export, reopened, checkpoint.reference, checkpoint.force)
        write_companions(checkpoint.processor, checkpoint.companions, stage.path)
        written = replacing.checksums(stage.path)
        files = [name for name in replacing.superseded(written, format) if "/" not in name]  # without their copies
        description = manifest.describe(checkpoint.model, checkpoint.tensors, history, format, files, written)
        manifest.write(description, stage.path)

        present = [path.name for path in folder.iterdir() if not path.name.startswith(BACKUP)]
        present += [f"onnx/{path.name}" for path in folder.glob("onnx/*")]
        earlier = replacing.earlier_manifest(folder)
        if not replacing.keep_loadable(stage.path, description, folder, present):
            earlier = None  # the safetensors that stay need the old config, so it is moved aside
        stage.vital = replacing.superseded(written, format)
        stage.outdated = replacing.superseded(present, format)
        stage.may_destroy = lambda name: overwrite or replacing.is_ours(folder, earlier, name)
    replacing.warn_of_stale(present, format, folder)
    return description


def rejection(checkpoint: Checkpoint, parent: Path | None) -> str:
    """Keep a result that is not good enough in a new folder, and return the message of the error that follows."""
    history = history_of(checkpoint.model)
    assert history
    if parent:
        check_writable(parent, "the checkpoint")
        parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="obc-rejected-", dir=parent))
    write(replace(checkpoint, force=True), folder, "packed")
    return (
        f"{history.warning} Nothing is lost: the result is kept in {folder}, and load opens it from there. "
        "To accept such a result at once, pass force=True, or --force."
    )
