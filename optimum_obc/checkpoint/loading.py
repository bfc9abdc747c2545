"""`load`: a compressed model back from a checkpoint, whole or not at all."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import snapshot_download
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..config.level import Level
from ..errors import OBCError, first_line, listed, naming
from ..frozen.freezing import freeze, loading_frozen
from ..frozen.kernels.team import release_threads
from ..layers import slots
from ..layers.edits import EditLog
from ..layers.kinds import Convolution, Experts, all_layers
from ..layers.state import compressed_layers, connect, install, mark_as_floats, set_state
from ..layers.wrappers import bare_model, outermost_transformers, uncompiled
from ..storage.atomic import set_aside_by_killed_saves
from ..structure.shapes import apply_shapes, note_shapes, set_tensor
from . import manifest as manifests
from . import pretrained, replacing
from .companions import read_companions
from .exports import export_named
from .manifest import Manifest
from .model_methods import mark_compressed
from .renamed import new_names, shapes_for
from .weights import SINGLE_FILE, packed_tensors

_AGAIN = "Download or save the checkpoint again."


def load(
    name_or_path: str | os.PathLike[str],
    model: nn.Module | None = None,
    *,
    frozen: bool = False,
    skip_padding: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Load a compressed model from a folder or the Hub, in evaluation mode.

    Args:
        name_or_path: What `save_pretrained` or `push_to_hub` wrote.
        model: A fresh instance to load into. A plain `nn.Module` needs one, having no `config.json`.
        frozen: Whether to keep the weights packed, as `freeze` does. A transformers model then never has its floats.
        skip_padding: As for `freeze`.
        **kwargs: Such as `revision`, `subfolder`, `token` or `dtype`, for the Hub and for transformers.
    """
    if not isinstance(model, nn.Module | None):
        raise OBCError(f"model must be an instance of nn.Module, such as Net(), not {model!r}.")
    if skip_padding and not frozen:
        raise OBCError("Only a frozen model skips padding. Pass frozen=True too.")
    options = {key: kwargs.pop(key) for key in (*pretrained.HUB_OPTIONS, "subfolder") if key in kwargs}
    folder = locate(name_or_path, **options)
    if pretrained.is_adapter(folder) and model is None and not frozen:
        base = load(pretrained.base_of_adapter(folder), **kwargs)
        base.load_adapter(str(folder))
        return base
    manifest = read_folder(folder)
    if manifest["format"] == "onnx":
        raise OBCError(f"This is an ONNX export. Run {folder / 'model.onnx'} with onnxruntime or OpenVINO.")
    if manifest["format"] == "openvino":
        raise OBCError(f"This is an export for OpenVINO. Run {folder / 'openvino_model.xml'} with that.")
    if manifest["format"] == "gguf":
        raise OBCError(f"This is a GGUF export. Run it with llama.cpp: llama-server -m {folder / 'model.gguf'}")
    if frozen and manifest["format"] != "packed":
        raise OBCError(f"frozen=True needs a packed checkpoint, and this one is {manifest['format']}. Save it packed.")
    if model is None:
        token = loading_frozen.set(frozen)
        try:
            model = _load(folder, manifest, None, kwargs)
        finally:
            loading_frozen.reset(token)
    else:
        has_own_names = manifest["format_version"] == 1 and not outermost_transformers(model)  # even of a wrapper
        with uncompiled(model):
            _load(folder, manifest, model if has_own_names else bare_model(model), kwargs)
    model = freeze(model, skip_padding) if frozen else model.eval()
    release_threads()
    return model


def _load(folder: Path, manifest: Manifest, model: nn.Module | None, kwargs: dict[str, Any]) -> nn.Module:
    export_named(manifest["format"])

    is_plain = not (folder / "config.json").exists() or not isinstance(model, PreTrainedModel | None)
    if is_plain or manifest["format"] != "packed":  # or else the quantizer does it
        check_weights(folder, manifest)
    if is_plain and manifest["files"] == [SINGLE_FILE]:
        if model is None:
            raise OBCError(
                "This checkpoint has no config.json. Pass a fresh instance of its module: load(path, model=Net())."
            )
        return _restore(model, folder, manifest, _read_tensors(folder / SINGLE_FILE))
    loaded: nn.Module = pretrained.load_model(folder, strict=True, use_safetensors=True, **kwargs)
    if manifest["format"] == "compressed-tensors":
        if model is not None:
            raise OBCError("A compressed-tensors checkpoint builds its own model. Call load without one.")
        return loaded
    return (
        _restore(loaded, folder, manifest, None)
        if model is None
        else _restore(model, folder, manifest, packed_tensors(loaded))
    )


def locate(name_or_path: str | os.PathLike[str], subfolder: str | None = None, **options: Any) -> Path:
    """Return a checkpoint's folder. From the Hub, fetch its manifest, and then only the files that this lists."""
    folder = fetch(name_or_path, [manifests.NAME, *pretrained.ADAPTER_FILES], subfolder, **options)
    if not (folder / manifests.NAME).is_file():
        return folder
    manifest = _loadable(manifests.read(folder / manifests.NAME))
    needed = (
        [*manifest["files"], *manifest["written"]] if manifest["written"] else [*manifest["files"], "*.json", "*.py"]
    )
    return fetch(name_or_path, needed, subfolder, **options)


def fetch(name_or_path: str | os.PathLike[str], names: list[str], subfolder: str | None = None, **options: Any) -> Path:
    source = pretrained.checked_source(name_or_path)
    if os.path.isdir(source):
        return Path(source, subfolder or "")
    try:
        patterns = [Path(subfolder or "", name).as_posix() for name in names]
        return Path(str(snapshot_download(source, allow_patterns=patterns, **options)), subfolder or "")
    except Exception as error:  # from the client, its HTTP library, or the operating system
        raise pretrained.unreachable(source, error) from error


def read_folder(folder: Path) -> Manifest:
    """Return the manifest, once the files that it lists are known to be there."""
    if not (folder / manifests.NAME).exists():
        raise OBCError(
            f"{folder} has no {manifests.NAME}, so optimum-obc did not save it. Pass a compressed checkpoint."
        )
    manifest = _loadable(manifests.read(folder / manifests.NAME))
    missing = [name for name in manifest["files"] if not (folder / name).is_file()]
    if missing:
        killed = [
            f" A save was killed there, and has set files aside in {x}." for x in set_aside_by_killed_saves(folder)
        ]
        raise OBCError(f"{folder} lacks {listed(missing)}.{''.join(killed)} {_AGAIN}")
    path = folder / f"{SINGLE_FILE}.index.json"
    if path.exists() and manifest["format"] not in manifests.FOREIGN_FORMATS:
        index = manifests.read_json(path)
        shards = index.get("weight_map") if isinstance(index, dict) else None
        if not isinstance(shards, dict) or not all(name in manifest["files"] for name in shards.values()):
            raise OBCError(f"{path} names files that are not part of the checkpoint. {_AGAIN}")
    return manifest


def check_weights(folder: Path, manifest: Manifest) -> None:
    """Refuse weights that are not the very ones that the manifest was saved with. Version 1 noted no checksums."""
    for name in manifest["files"]:
        if name in manifest["written"] and replacing.checksum(folder / name) != manifest["written"][name]:
            raise OBCError(
                f"{folder / name} does not match its checksum, so it is damaged or comes from another save. {_AGAIN}"
            )


def _loadable(manifest: Manifest) -> Manifest:
    """Return the manifest of the safetensors beside an ONNX export, if there are any, or else the one given."""
    return manifest["beside"] or manifest


def check_layers(model: nn.Module, manifest: Manifest) -> None:
    """Compare the layers with the manifest's by shape, since transformers may rename modules between releases."""
    found = sorted((list(layer.shape), state.header.bits or 0) for layer, state in compressed_layers(model).items())
    if found != sorted((entry["shape"], entry["bits"] or 0) for entry in manifest["layers"].values()):
        raise OBCError(f"The layers in {manifests.NAME} are not those in the weights file. {_AGAIN}")


def _read_tensors(path: Path) -> dict[str, Tensor]:
    try:
        return load_file(path)
    except (OSError, SafetensorError, RuntimeError, ValueError) as error:
        raise OBCError(f"{path} cannot be read ({first_line(error)}). {_AGAIN}") from error


def _restore(model: nn.Module, folder: Path, manifest: Manifest, tensors: Mapping[str, Tensor] | None) -> nn.Module:
    edits, names = EditLog(), new_names(model, manifest["layers"])
    manifest = manifest | {"layers": {names.get(name, name): entry for name, entry in manifest["layers"].items()}}
    with edits.all_or_nothing():
        if tensors is not None:
            _shrink(model, manifest, edits)
            _fill(model, tensors, edits)
        else:  # its config gave it these shapes already, but a later checkpoint has to list them again
            note_shapes(model, shapes_for(model, manifest["shapes"]), edits)
        if manifest["format"] == "packed":
            check_layers(model, manifest)
        else:
            _restore_activations(model, manifest, edits)
        pruned = {name for name, entry in manifest["layers"].items() if entry["sparsity"]}
        connect(model, edits, None if manifest["format"] == "packed" else pruned)
        mark_compressed(model, manifests.history_in(manifest), read_companions(folder), edits)
    return model.eval()


def _shrink(model: nn.Module, manifest: Manifest, edits: EditLog) -> None:
    """Give a fresh model the checkpoint's shapes. Version 1 listed only the Linear layers that had lost neurons."""
    apply_shapes(model, shapes_for(model, manifest["shapes"]), edits)
    for layer in all_layers(model):
        _, rows, columns = manifest["resized"].get(layer.name, layer.shape)
        if (rows, columns) != layer.shape[1:] and layer.attribute == "weight" and not isinstance(layer, Convolution):
            set_tensor(layer.module, "weight", layer.from_matrix(layer.matrix()[:, :rows, :columns]), edits)
            if layer.bias_name:
                set_tensor(layer.module, "bias", slots.read(layer.module, "bias")[:rows], edits)


def _fill(model: nn.Module, tensors: Mapping[str, Tensor], edits: EditLog) -> None:
    targets = {key: x for key, x in model.state_dict(keep_vars=True).items() if isinstance(x, Tensor)}
    covered = {id(targets[key]) for key in tensors if key in targets}
    missing = [key for key, target in targets.items() if id(target) not in covered]
    if wrong := missing or [key for key in tensors if key not in targets]:
        problem = "lacks" if missing else "has the extra tensors"
        raise OBCError(
            f"The checkpoint {problem} {listed(wrong)}. Pass the model that it was saved from, or save it again."
        )

    layers = {id(layer.parameter): layer for layer in reversed(all_layers(model))}
    for layer in compressed_layers(model):
        set_state(layer, None, edits)
    for key, tensor in tensors.items():
        path, _, name = key.rpartition(".")
        target = targets[key]
        if tensor.dtype == torch.uint8 and id(target) in layers:
            with naming(key):
                install(layers[id(target)], tensor.clone(), edits)
        elif tensor.shape == target.shape and tensor.is_floating_point() == target.is_floating_point():
            edits.set(model.get_submodule(path), name, tensor)
        else:
            raise OBCError(
                f"{key} is {list(tensor.shape)} in the checkpoint and {list(target.shape)} in the model. "
                "Pass the model that it was saved from."
            )


def _restore_activations(model: nn.Module, manifest: Manifest, edits: EditLog) -> None:
    layers = {layer.name: layer for layer in all_layers(model)}
    for name, entry in manifest["layers"].items():
        if isinstance(experts := layers.get(name), Experts):
            experts.set_transposed(entry.get("transposed", False), edits)
        if name in layers and list(layers[name].shape) == entry["shape"]:
            grid = manifests.activation_in(entry, layers[name]) if "activation" in entry else None
            pattern = Level(entry.get("pattern"))
            mark_as_floats(layers[name], Level() if pattern.misfit(entry["shape"][2]) else pattern, grid, edits)
        elif name in layers or "activation" in entry:
            raise OBCError(
                f"The model has no layer {name} of shape {entry['shape']}, which {manifests.NAME} lists. {_AGAIN}"
            )
