"""Following modules that transformers has renamed since a checkpoint was saved.

It keeps the old names of tensors on disk, and renames them as it loads. Our own records have to do the same.
"""

import re
from collections.abc import Collection
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion

from ..structure.finding import common_name
from ..structure.shapes import Shapes, check_shapes


def tensors_in_memory(model: PreTrainedModel) -> dict[str, str]:
    """Return each tensor's name by the name that it has on disk, where transformers only renames it."""
    markers = {key: torch.empty(x.shape, device="meta") for key, x in model.state_dict().items()}
    keys = {id(marker): key for key, marker in markers.items()}
    return {name: keys[id(x)] for name, x in revert_weight_conversion(model, dict(markers)).items() if id(x) in keys}


def new_names(model: nn.Module, stored: Collection[str]) -> dict[str, str]:
    """Return today's names for those of the stored modules that have tensors, and are no longer called so."""
    gone = set(stored) - dict(model.named_modules()).keys()
    if not (gone and isinstance(model, PreTrainedModel)):
        return {}
    prefix = f"{model.base_model_prefix}."  # a checkpoint may be loaded with another head, or with none
    modules = {old.rpartition(".")[0]: new.rpartition(".")[0] for old, new in tensors_in_memory(model).items()}
    moved = {old.removeprefix(prefix): new for old, new in modules.items() if old != new}
    return {name: moved[name.removeprefix(prefix)] for name in gone if name.removeprefix(prefix) in moved}


def shapes_for(model: nn.Module, shapes: Shapes) -> Shapes:
    """Return stored shapes under today's names. A module without tensors is the one around its renamed children."""
    check_shapes(shapes)
    names = new_names(model, shapes)
    result = {names.get(name, name): changes for name, changes in shapes.items()}
    for name in shapes.keys() - names.keys():
        children = [new for old, new in names.items() if old.startswith(f"{name}.")]
        if len(children) > 1 and (changes := _adapted(model, common_name(children), shapes[name], result)) is not None:
            del result[name]
            result[common_name(children)] = changes
    return result


def _adapted(model: nn.Module, name: str, changes: dict[str, Any], shapes: Shapes) -> dict[str, Any] | None:
    """Return the changes as today's module takes them, or nothing if it counts its heads in a new way."""
    own = vars(model.get_submodule(name))
    if "bypass" in changes:  # the module may now hold the last layer too, which is the one without inputs
        inside = {x.removeprefix(f"{name}."): shapes[x] for x in shapes if x.startswith(f"{name}.")}
        emptied = (x for x, entry in inside.items() if entry.get("tensors", {}).get("weight", [])[1:] == [0])
        return changes | {"bypass": changes["bypass"] | {"last": next(emptied, None)}}
    sizes = changes.get("sizes", {})
    if any(re.search("heads$", key) and key not in sizes for key in own):
        return None
    return changes | {"sizes": {key: size for key, size in sizes.items() if key in own}}
