"""`obc.json`, which lies beside the weights in every format. docs/formats.md specifies it."""

import base64
import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..config import OBCConfig
from ..config.level import is_count, is_number
from ..errors import OBCError, first_line, naming
from ..layers.kinds import Layer, keys_of
from ..layers.state import compressed_layers, current_header
from ..number_formats.inputs import INPUT_FORMATS
from ..number_formats.schemes import FORMATS as NUMBER_FORMATS
from ..solvers.activations import ActivationGrid
from ..solvers.smoothing import BYTES_PER_CHANNEL, Smoothing
from ..storage.packed import Header
from ..structure.shapes import check_shapes, shapes_of
from .history import History

NAME, VERSION = "obc.json", 4
GRAPH_FORMATS = ("onnx", "openvino")
FOREIGN_FORMATS = ("gguf", *GRAPH_FORMATS)  # whose weights are not safetensors
FORMATS = ("packed", "dense", "compressed-tensors", *FOREIGN_FORMATS)
MOST_BYTES = 64 << 20  # at a line for each layer, far more than any model needs
Manifest = dict[str, Any]
_NOT_MEASURED: Manifest = {
    "speed": {},
    "size": {},
    "closeness": {},
    "held_out": 0,
    "closeness_interval": [],
    "warning": "",
}
_ADDED_SINCE_VERSION_1: Manifest = {
    "written": {},
    "beside": None,
    "licence": {},
    "shapes": {},
    **_NOT_MEASURED,
    "dense_config": {},
    "original": "",
    "measured": "",
}


def describe(
    model: nn.Module,
    tensors: Mapping[str, Tensor] | None,
    history: History,
    format: str,
    files: list[str],
    written: dict[str, str],
) -> Manifest:
    """Describe the weights as they are saved, which after training is not as they were compressed."""
    facts = history.to_dict()
    losses, keys, layers = facts.pop("losses"), keys_of(model), {}
    for layer, state in compressed_layers(model).items():
        header = current_header(state, layer.to_matrix(tensors[keys[layer]]) if tensors else layer.matrix())
        layers[layer.name] = _entry(header, losses.get(layer.name), format)
        if header != state.header:
            layers[layer.name].pop("relative_loss", None)
            facts |= {"reduction": {}, **_NOT_MEASURED}
    outline = {"format_version": VERSION, "format": format, "files": files, "written": written, "beside": None}
    return outline | facts | {"shapes": shapes_of(model), "layers": layers}


def _entry(header: Header, loss: float | None, format: str) -> dict[str, Any]:
    """Describe one layer, without the fields that have their defaults."""
    optional = {
        "pattern": header.n_of_m and "{}:{}".format(*header.n_of_m),
        "block_size": header.block_size > 1 and header.block_size,
        "number_format": header.number_format,
        "symmetric": header.symmetric,
        "group_size": header.group_size,
        "activation": header.activation and _activation_entry(header.activation, format),
        "transposed": header.transposed,
        "relative_loss": loss,
    }
    entry = {"shape": list(header.shape), "sparsity": round(header.sparsity, 6), "bits": header.bits}
    return entry | {key: value for key, value in optional.items() if value}


def _activation_entry(grid: ActivationGrid, format: str) -> dict[str, Any]:
    """The dense format's weights file has no place for a smoothing, so it is written out here."""
    entry: dict[str, Any] = {"bits": grid.bits, "scale": grid.scale, "zero": grid.zero}
    if grid.per_token:
        entry["per_token"] = True
    if grid.format:
        entry["format"] = grid.format
    if grid.smoothing:
        entry["smoothing"] = base64.b64encode(grid.smoothing.to_bytes()).decode() if format == "dense" else True
    return entry


def activation_in(entry: Mapping[str, Any], layer: Layer) -> ActivationGrid:
    """Return the grid that a dense checkpoint's manifest gives a layer."""
    grid, smoothing = dict(entry["activation"]), None
    if text := grid.pop("smoothing", None):
        data = b"" if text is True else base64.b64decode(text)
        if len(data) == BYTES_PER_CHANNEL * layer.channels:
            smoothing = Smoothing.from_bytes(data, layer.trailing_axes)
        if not (smoothing and smoothing.fits(layer.shape)):
            raise OBCError(f"{NAME} is damaged: the smoothing of {layer.name} does not fit. Download or save it again.")
    return ActivationGrid(**grid, smoothing=smoothing)


def history_in(manifest: Manifest) -> History:
    losses = {name: entry["relative_loss"] for name, entry in manifest["layers"].items() if "relative_loss" in entry}
    return History(losses=losses, **{item.name: manifest[item.name] for item in fields(History) if item.name in _RULES})


def write(manifest: Manifest, folder: Path) -> None:
    """Write the manifest, with one line for each layer."""
    left_out = ["layers", *(key for key in ("closeness_interval", "warning") if not manifest[key])]
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in manifest.items() if key not in left_out]
    layers = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in manifest["layers"].items())
    (folder / NAME).write_text("{\n" + ",\n".join([*lines, f' "layers": {{\n{layers}\n }}']) + "\n}\n")


def read_json(path: Path) -> Any:
    try:
        if not path.is_file() or path.stat().st_size > MOST_BYTES:
            raise ValueError(f"it is not a file of at most {MOST_BYTES >> 20} MB")
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise OBCError(
            f"{path} cannot be read ({first_line(error)}). Download or save the checkpoint again."
        ) from error


def read(path: Path) -> Manifest:
    """Read and validate a manifest. Only whether it fits the model is left to check."""
    return _checked(read_json(path), path)


def _checked(manifest: Any, path: Path) -> Manifest:
    version = manifest.get("format_version") if isinstance(manifest, dict) else None
    if is_count(version, VERSION + 1):
        raise OBCError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade optimum-obc."
        )
    if is_count(version, 1):
        manifest = _ADDED_SINCE_VERSION_1 | manifest
    for key, is_sound in _RULES.items():
        if not isinstance(manifest, dict) or key not in manifest or not is_sound(manifest[key]):
            raise OBCError(f"{path} is damaged: its {key!r} is missing or impossible. Download or save it again.")
    with naming(str(path)):
        OBCConfig.from_dict(manifest["config"])
        check_shapes(manifest["shapes"])
    return dict(manifest, beside=manifest["beside"] and _checked(manifest["beside"], path))


def is_file_name(name: Any) -> bool:
    """Return whether this name stays inside the folder."""
    return isinstance(name, str) and re.fullmatch(r"\w[\w.-]{0,200}", name) is not None


def is_relative_path(path: Any) -> bool:
    return isinstance(path, str) and all(re.fullmatch(r"[^.\\:\0][^\\:\0]{0,200}", part) for part in path.split("/"))


def is_score(value: Any) -> bool:
    return is_number(value, -1e300, 1e300)


def _is_shape(shape: Any) -> bool:
    return (
        isinstance(shape, list)
        and len(shape) == 3
        and all(is_count(n, 1, 2**31) for n in shape)
        and math.prod(shape) < 2**36
    )


def _is_base64(text: str) -> bool:
    return len(text) % 4 == 0 and re.fullmatch(r"[A-Za-z0-9+/]+={0,2}", text) is not None


def _is_activation(grid: Any) -> bool:
    if not isinstance(grid, dict) or grid.keys() - {"per_token", "smoothing", "format"} != {"bits", "scale", "zero"}:
        return False
    smoothing = grid.get("smoothing", True)
    return (
        grid.get("per_token", True) is True
        and grid.get("format") in (None, *INPUT_FORMATS)
        and (smoothing is True or (isinstance(smoothing, str) and _is_base64(smoothing)))
        and is_count(grid["bits"], 2, 8)
        and is_number(grid["scale"], 1e-38, 1e38)
        and is_count(grid["zero"], 0, 2 ** grid["bits"] - 1)
    )


_LAYER_RULES: dict[str, Callable[[Any], bool]] = {
    "shape": _is_shape,
    "sparsity": lambda share: is_number(share) and share <= 1,
    "bits": lambda bits: bits is None or is_count(bits, 2, 8),
    "pattern": lambda pattern: isinstance(pattern, str) and re.fullmatch(r"\d{1,4}:\d{1,4}", pattern) is not None,
    "block_size": lambda size: is_count(size, 1, 2**31),
    "number_format": lambda name: name in list(NUMBER_FORMATS),
    "symmetric": lambda flag: isinstance(flag, bool),
    "group_size": lambda size: is_count(size, 1, 2**31),
    "transposed": lambda flag: isinstance(flag, bool),
    "activation": _is_activation,
    "relative_loss": is_score,
}


def _is_layer(entry: Any) -> bool:
    is_whole = isinstance(entry, dict) and {"shape", "sparsity", "bits"} <= entry.keys() <= _LAYER_RULES.keys()
    return is_whole and all(_LAYER_RULES[key](value) for key, value in entry.items())


def _is_speed(speed: Any) -> bool:
    kinds = {
        "speed_up": float,
        "low": float,
        "high": float,
        "runtime": str,
        "processor": str,
        "threads": int,
        "batches": list,
    }
    return isinstance(speed, dict) and (
        not speed or all(isinstance(speed.get(key), kind) for key, kind in kinds.items())
    )


def _each(rule: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda values: isinstance(values, Mapping) and all(map(rule, values.values()))


_RULES: dict[str, Callable[[Any], bool]] = {
    "format_version": lambda version: is_count(version, 1),
    "format": lambda name: name in FORMATS,
    "files": lambda names: isinstance(names, list) and bool(names) and all(map(is_file_name, names)),
    "written": lambda files: _each(lambda digest: isinstance(digest, str))(files) and all(map(is_relative_path, files)),
    "beside": lambda other: other is None or (isinstance(other, dict) and bool(other) and other.get("beside") is None),
    "shapes": lambda shapes: isinstance(shapes, dict),
    "licence": _each(lambda value: isinstance(value, str)),
    "config": lambda config: isinstance(config, dict),
    "base_model": lambda name: isinstance(name, str | None),
    "resized": _each(_is_shape),
    "skipped": _each(lambda reason: isinstance(reason, str)),
    "reduction": _each(is_score),
    "speed": _is_speed,
    "size": lambda size: _each(lambda count: is_count(count, 1))(size) and size.keys() in (set(), {"dense", "packed"}),
    "closeness": _each(is_score),
    "held_out": is_count,
    "closeness_interval": lambda ends: isinstance(ends, list) and len(ends) in (0, 2) and all(map(is_score, ends)),
    "warning": lambda text: isinstance(text, str),
    "dense_config": lambda values: isinstance(values, dict),
    "original": lambda digest: isinstance(digest, str),
    "measured": lambda digest: isinstance(digest, str),
    "correction": lambda name: isinstance(name, str),
    "tuned": lambda flag: isinstance(flag, bool),
    "scores": _each(is_score),
    "layers": _each(_is_layer),
}
