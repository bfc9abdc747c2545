"""The files beside a model's weights that belong to it, and travel with it into every checkpoint.

They are read when the model is compressed or loaded, since the source may be gone by the time it is saved.
Only files of known kinds are taken: a source folder may also hold data and notes that must not be published.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from huggingface_hub import snapshot_download

from ..errors import OBCError, first_line
from ..storage.atomic import files_in
from .front_matter import declared_in, split_card
from .history import is_hub_id
from .manifest import is_relative_path
from .unloaded import read_unloaded

_LEGAL = ("[Ll][Ii][Cc][Ee][Nn][CcSs][Ee]*", "NOTICE*", "COPYING*", "USE_POLICY*", "*_LICENSE*")
_SETTINGS = ("generation_config.json", "labels.*", "id2label.json", "normalizer.json")
_SENTENCE_TRANSFORMERS = ("modules.json", "sentence_*_config.json", "config_sentence_transformers.json")
_VOCABULARIES = ("*.model", "*.spm", "*.tiktoken")  # which a fast tokenizer does not save, and llama.cpp reads
PROCESSOR = (
    *("tokenizer*.json", "special_tokens_map.json", "added_tokens.json", "vocab.*", "merges.txt"),
    *("*processor_config.json", "chat_template.*"),
)
_MOST_BYTES = 1 << 30  # of them all, since they are held in memory. The largest tokenizers take some tens of MB.
_CARD = "README.md"
_LICENCE_KEYS = ("license", "license_name", "license_link")
Companions = dict[str, bytes]  # by relative path


def source_folder(model: Any, **hub_options: Any) -> Path | None:
    """Return the folder that a model came from. For a Hub id, its small files are fetched first."""
    name = str(getattr(model, "name_or_path", "") or "")
    subfolder = hub_options.pop("subfolder", None) or ""
    if not name or os.path.isdir(name):
        return Path(name, subfolder) if name else None
    if not is_hub_id(name):  # a folder that is gone
        return None

    def fetch(patterns: Iterable[str]) -> Path:
        wanted = [Path(subfolder, pattern).as_posix() for pattern in patterns]
        return Path(str(snapshot_download(name, allow_patterns=wanted, **hub_options)), subfolder)

    try:
        folder = fetch([_CARD, *_LEGAL, *_SETTINGS, *_SENTENCE_TRANSFORMERS, *_VOCABULARIES, *PROCESSOR])
        modules = [f"{path}/*" for path in _module_folders(folder)]
        folder = fetch(modules) if modules else folder
    except Exception as error:  # from the client, its HTTP library, or the operating system
        raise OBCError(
            f"The licence and other small files of {name} cannot be fetched ({first_line(error)}), and the result "
            "would lack them. Try again, give Compressor.from_pretrained your token and cache_dir, or load the model "
            'from a folder. To do without them, set model.name_or_path = "".'
        ) from error
    return folder


def read_companions(folder: Path | None) -> Companions:
    if folder is None or not folder.is_dir():
        return {}
    patterns = [*_LEGAL, *_SETTINGS, *_SENTENCE_TRANSFORMERS, *_VOCABULARIES, *PROCESSOR]
    patterns += [f"{module['type'].partition('.')[0]}.py" for module in _modules(folder)]  # a module of its own
    names = [path.name for path in folder.iterdir() if path.is_file() and matches_any(path.name, patterns)]
    names += [f"{path}/{name}" for path in _module_folders(folder) for name in files_in(folder / path)]
    paths = {name: folder / name for name in sorted(names) if is_relative_path(name)}
    sizes = {name: path.stat().st_size for name, path in paths.items()}
    if sum(sizes.values()) > _MOST_BYTES:
        raise OBCError(
            f"The files that travel with this model exceed the limit of {_MOST_BYTES >> 20} MB. "
            f"The largest is {folder / max(sizes, key=sizes.__getitem__)}. Move it away if the model does not need it."
        )
    return {name: path.read_bytes() for name, path in paths.items()} | read_unloaded(folder)


def read_licence(folder: Path | None) -> dict[str, str]:
    """Return the licence that the folder's model card declares."""
    if folder is None or not (folder / _CARD).is_file():
        return {}
    declared = declared_in(split_card((folder / _CARD).read_text("utf-8", "replace"))[0])
    if declared is None:
        raise OBCError(f"The licence in {folder / _CARD} cannot be read. Mend the YAML at its top.")
    return {key: declared[key] for key in _LICENCE_KEYS if isinstance(declared.get(key), str)}


def is_of_sentence_transformers(name: str) -> bool:
    return "/" in name or matches_any(name, _SENTENCE_TRANSFORMERS)


def is_legal(name: str) -> bool:
    return "/" not in name and matches_any(name, _LEGAL)


def matches_any(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatch(name, pattern) for pattern in patterns)


def _modules(folder: Path) -> list[dict[str, str]]:
    """Return the entries of sentence-transformers' `modules.json`."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        entries = json.loads((folder / "modules.json").read_bytes())
        return [{"path": str(entry["path"]), "type": str(entry["type"])} for entry in entries]
    return []


def _module_folders(folder: Path) -> list[str]:
    return [module["path"] for module in _modules(folder) if is_relative_path(module["path"])]
