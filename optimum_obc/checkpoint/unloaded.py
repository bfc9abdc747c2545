"""Tensors that a checkpoint holds and transformers does not load: the layers that predict several tokens at once.

The config goes on declaring them and servers look for them, so they travel with the model as they are.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import load, save
from torch import Tensor

UNLOADED = "unloaded tensors"  # their name among the companions. It is no file's.


def read_unloaded(folder: Path) -> dict[str, bytes]:
    pattern, tensors = _pattern_for(folder), dict[str, Tensor]()
    for path in sorted(folder.glob("model*.safetensors")) if pattern else ():
        with safe_open(path, "pt") as file:
            tensors |= {key: file.get_tensor(key) for key in file.keys() if re.search(pattern, key)}
    return {UNLOADED: save(tensors)} if tensors else {}


def unloaded_tensors(companions: Mapping[str, bytes]) -> dict[str, Tensor]:
    return load(companions[UNLOADED]) if UNLOADED in companions else {}


def _pattern_for(folder: Path) -> str:
    """They are called `mtp`, or else numbered as if they were further blocks."""
    if not (folder / "config.json").is_file():
        return ""
    config = json.loads((folder / "config.json").read_bytes())
    config |= config.get("text_config") or {}
    first, count = config.get("num_hidden_layers") or 0, config.get("num_nextn_predict_layers") or 0
    return "|".join([r"(^|\.)mtp(_layers)?\.", *(rf"^model\.layers\.{first + n}\." for n in range(count))])
