"""Writing a checkpoint in any format, all or nothing."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..calibration.judge import Reference
from ..config.options import DataOptions
from ..data.batch import Batch
from ..data.calibration import read_calibration_data, spaced
from ..distributed import ProcessGroup
from ..errors import ONNX_MODULES, OBCError, check_keys, first_line, listed, require, warn
from ..frozen.freezing import thaw
from ..layers.calls import evaluating
from ..layers.edits import EditLog
from ..layers.kinds import all_layers
from ..layers.mirror import mirror_of
from ..layers.slots import tensors_of
from ..layers.state import is_resized
from ..layers.wrappers import uncompile
from ..onnx.session import import_openvino
from ..storage.atomic import BACKUP, check_writable, files_in, staged
from ..structure.shapes import shapes_of
from ..structure.stock_config import needs_plugin
from . import compressed_tensors_format, figures, manifest, replacing, weights
from .companions import PROCESSOR, Companions, matches_any
from .history import history_of

MOST_EXAMPLES, _EXAMPLE_SAMPLES = 8, 128  # batches that an export is traced and checked with, and their samples
_TOKENIZER = "tokenizer.json"
_OWN_SHAPES = "The model's config cannot describe its new shapes"
_EXTRAS = {"onnx": ONNX_MODULES, "openvino": ONNX_MODULES, "compressed-tensors": ("compressed_tensors",)}


@dataclass(frozen=True)
class Checkpoint:
    """A compressed model, and what goes with it."""

    model: nn.Module
    processor: Any = None
    companions: Companions = field(default_factory=dict)
    examples: Sequence[Batch] = ()  # inputs to trace an export with. They are not saved.
    scores: Mapping[str, float] | None = None
    max_shard_size: int | str = "5GB"
    tensors: dict[str, Tensor] | None = None  # to save as floats, in place of the model's own
    reference: Reference | None = None  # to judge an export by
    force: bool = False  # whether it is saved although it is far from the original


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
    check_format(format)
    history = history_of(checkpoint.model)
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
        reopened = _write_weights(checkpoint, history.config, stage.path, format)
        history = figures.of_export(history, format, reopened, checkpoint.reference, checkpoint.force)
        _write_companions(checkpoint, stage.path)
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


def check_format(format: str) -> None:
    """Refuse an unknown format, or one whose extra is missing."""
    check_keys([format], manifest.FORMATS, "format")
    for module in _EXTRAS.get(format, ()):
        require(module, format)
    if format == "openvino":
        import_openvino()


def _write_weights(checkpoint: Checkpoint, config: dict[str, Any], stage: Path, format: str) -> figures.Reopener | None:
    """If the files compute otherwise than the model does, return a way to open them."""
    model, shard_size = checkpoint.model, checkpoint.max_shard_size
    has_own_shapes = format not in manifest.GRAPH_FORMATS and needs_plugin(model)
    if has_own_shapes:
        config = config | {"shapes": shapes_of(model)}
        if format == "compressed-tensors":
            raise OBCError(f'{_OWN_SHAPES}, which compressed-tensors needs. Use format="packed".')
        if format == "dense":
            warn(f"{_OWN_SHAPES}, so the checkpoint loads only after `import optimum_obc`. ONNX needs no plugin.")
    if format in manifest.GRAPH_FORMATS:
        from . import graph_formats  # which needs the extra

        graph_formats.write(model, checkpoint.processor, checkpoint.examples, stage, format)
        weights.write_config(model, stage)
        return partial(graph_formats.reopened, model, stage, format) if graph_formats.rounds_more(model) else None
    if format == "compressed-tensors":
        tensors, settings = compressed_tensors_format.convert(model)
        weights.write(model, tensors, stage, settings, shard_size)
        loaded = compressed_tensors_format.reloaded(model, stage)
        return (lambda: loaded) if compressed_tensors_format.is_rounded_again(model) else None
    if format == "dense":
        tensors = checkpoint.tensors or weights.dense_tensors(model)
        weights.write(model, tensors, stage, config if has_own_shapes else None, shard_size)
    else:
        weights.write(model, weights.packed_tensors(model), stage, config, shard_size)
    return None


def _write_companions(checkpoint: Checkpoint, stage: Path) -> None:
    """Write the processor, and those of the source's files that nothing newer replaces."""
    has_processor = hasattr(checkpoint.processor, "save_pretrained")
    if has_processor:
        _write_processor(checkpoint.processor, checkpoint.companions, stage)
    taken = files_in(stage)
    for name, content in checkpoint.companions.items():
        if name not in taken and not (has_processor and matches_any(name, PROCESSOR)):
            (stage / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).write_bytes(content)
    _scrub(stage)


def _write_processor(processor: Any, companions: Companions, stage: Path) -> None:
    """A tokenizer saves the truncation and the padding of its last call. Its file gets those of the source's."""
    try:
        processor.save_pretrained(stage)
    except Exception as error:  # tokenizers raises a bare one on a full disk
        raise OSError(first_line(error)) from error
    if (path := stage / _TOKENIZER).is_file():
        written, source = json.loads(path.read_bytes()), json.loads(companions.get(_TOKENIZER, b"{}"))
        settled = written | {key: source.get(key) for key in ("truncation", "padding")}
        if settled == source:
            path.write_bytes(companions[_TOKENIZER])
        elif settled != written:
            path.write_text(json.dumps(settled, ensure_ascii=False), encoding="utf-8")


def _scrub(folder: Path) -> None:
    """Remove the local paths that configs and tokenizers note."""

    def without_paths(values: dict[str, Any]) -> dict[str, Any]:
        notes = [key for key in values if key.endswith(("name_or_path", "_file", "_dir"))]
        return {key: value for key, value in values.items() if key not in notes or not isinstance(value, str)}

    for path in folder.glob("*config.json"):
        text = path.read_text(encoding="utf-8")
        cleaned = json.loads(text, object_hook=without_paths)
        if cleaned != json.loads(text):
            path.write_text(json.dumps(cleaned, indent=2) + "\n", encoding="utf-8")
