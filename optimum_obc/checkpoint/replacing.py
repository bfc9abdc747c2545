"""Saving where other files are: which of them are ours, which have to go, and which may stay."""

import hashlib
import json
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from ..errors import OBCError, listed, warn
from ..storage.atomic import files_in
from . import manifest as manifests
from .manifest import Manifest

CONFIG, CHECKSUM_DIGITS = "config.json", 16  # 64 bits of a SHA-256 are plenty to notice damage
SAFETENSORS = re.compile(r"model(-\d{5}-of-\d{5})?\.safetensors(\.index\.json)?")
_GRAPH = "(encoder_|decoder_|decoder_with_past_)?model"
_FOREIGN = {
    "gguf": re.compile(r"model\.gguf"),
    "onnx": re.compile(rf"(onnx/)?{_GRAPH}\.onnx([._]data)?"),
    "openvino": re.compile(rf"openvino_{_GRAPH}\.(xml|bin)"),
}
_ANY_WEIGHTS = re.compile(r"(model|pytorch_model|tf_model|flax_model|adapter_model|openvino_model).*|.*\.gguf")
_WEIGHT_SUFFIXES = (".safetensors", ".bin", ".onnx", ".h5", ".msgpack", ".gguf")


def checksums(folder: Path) -> dict[str, str]:
    return {name: checksum(folder / name) for name in files_in(folder)}


def earlier_manifest(folder: Path) -> Manifest | None:
    with suppress(OBCError):
        return manifests.read(folder / manifests.NAME)
    return None


def is_ours(folder: Path, earlier: Manifest | None, name: str) -> bool:
    """Return whether an earlier save wrote this file, and nobody has changed it since."""
    if earlier is None or name == manifests.NAME:
        return earlier is not None
    written = (earlier.get("beside") or {}).get("written", {}) | earlier["written"]
    return name in written and written[name] == checksum(folder / name)


def superseded(present: Collection[str], format: str) -> list[str]:
    """Return the weights that a loader of this format would take for the new ones, or along with them."""
    return [name for name in present if _FOREIGN.get(format, SAFETENSORS).fullmatch(name)]


def weights_among(present: Collection[str]) -> list[str]:
    """Return the files that hold a model in any format, apart from those in folders of their own."""
    others = [x for x in present if _ANY_WEIGHTS.fullmatch(x) and x.endswith(_WEIGHT_SUFFIXES) and "/" not in x]
    return sorted({*others, *(name for format in ("packed", *_FOREIGN) for name in superseded(present, format))})


def warn_of_stale(present: Collection[str], format: str, place: object) -> None:
    stale = [name for name in weights_among(present) if name not in superseded(present, format)]
    if stale:
        warn(f"{place} also holds {listed(stale)}, from before this save. They stay, and may be out of date.")


def keep_loadable(stage: Path, description: Manifest, folder: Path, present: Collection[str]) -> bool:
    """Let safetensors that lie where an export goes keep their config and manifest, if the two agree.

    `folder` has the earlier config and manifest. Return False if the safetensors lose their config.
    """
    if description["format"] not in _FOREIGN or not any(map(SAFETENSORS.fullmatch, present)):
        return True
    if (stage / CONFIG).exists() and (folder / CONFIG).is_file():
        if not shares_config(stage, folder):
            return False
        (stage / CONFIG).unlink()
        del description["written"][CONFIG]
    earlier = earlier_manifest(folder)
    if earlier is not None:
        description["beside"] = earlier["beside"] if earlier["format"] in _FOREIGN else earlier
        manifests.write(description, stage)
    return True


def shares_config(stage: Path, folder: Path) -> bool:
    """Return whether the new config describes the model that is there, as far as both have one."""
    has_both = (stage / CONFIG).is_file() and (folder / CONFIG).is_file()
    return not has_both or _architecture(stage / CONFIG) == _architecture(folder / CONFIG)


def _architecture(config: Path) -> object:
    with suppress(ValueError, AttributeError):
        values = json.loads(config.read_bytes())
        notes = ("quantization_config", "transformers_version", "architectures", "dtype")
        return {key: value for key, value in values.items() if key not in notes}
    return None


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:CHECKSUM_DIGITS]
