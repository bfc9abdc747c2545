"""Saving a PEFT adapter that was added to a compressed model, so that it reloads on that very model."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from ..layers.edits import EditLog
from ..layers.mirror import mirror_of
from .pretrained import ADAPTERS_BASE


def forget_source(model: nn.Module, edits: EditLog) -> None:
    """Clear `name_or_path`. An adapter would name it as its base, but those files hold the uncompressed model."""
    if vars(model).get("name_or_path"):
        edits.set(model, "name_or_path", "")


def has_own_adapter(model: nn.Module) -> bool:
    """Return whether `add_adapter` was called. transformers then saves the adapter alone."""
    return bool(getattr(model, "_hf_peft_config_loaded", False))


def with_base_saved(model: Any, folder: Path, save_base: Callable[[Any, Path], None]) -> Any:
    """Return the model whose adapter is to be saved. If no files hold its base, that is saved inside the folder."""
    if model.name_or_path:
        return model
    save_base(_without_adapters(model), folder / ADAPTERS_BASE)
    mirror = mirror_of(model)
    mirror.peft_config = copy.deepcopy(model.peft_config)
    for config in mirror.peft_config.values():
        config.base_model_name_or_path = str((folder / ADAPTERS_BASE).resolve())
    return mirror


def _without_adapters(model: nn.Module) -> nn.Module:
    mirror = mirror_of(model)
    for parent in list(mirror.modules()):
        for name, child in list(parent._modules.items()):
            while (
                child is not None
                and (inner := child._modules.get("base_layer", child._modules.get("original_module"))) is not None
            ):
                child = inner
            parent._modules[name] = child
    vars(mirror).update(_hf_peft_config_loaded=False)
    return mirror
