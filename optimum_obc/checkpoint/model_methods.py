"""Making a compressed transformers model's own `save_pretrained` and `push_to_hub` write a packed checkpoint."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn
from transformers import PreTrainedModel

from ..config import OBCConfig
from ..errors import OBCError, warn
from ..layers.edits import EditLog
from ..layers.state import compressed_layers, matrix_of
from . import hub
from .history import ATTRIBUTE, History
from .save import Checkpoint, write


def mark_compressed(model: nn.Module, history: History, edits: EditLog, processor: Any = None) -> None:
    edits.set(model, ATTRIBUTE, history)
    if isinstance(model, PreTrainedModel):
        edits.set(model.config, "quantization_config", OBCConfig.from_dict(history.config))
        edits.set(model, "save_pretrained", partial(_save_pretrained, model, processor))
        edits.set(model, "push_to_hub", partial(_push_to_hub, model, processor))


def _save_pretrained(
    model: PreTrainedModel,
    processor: Any,
    save_directory: str | os.PathLike[str],
    is_main_process: bool = True,
    *,
    push_to_hub: bool = False,
    max_shard_size: int | str = "50GB",
    variant: str | None = None,
    **kwargs: Any,
) -> None:
    """Save a packed checkpoint. As in transformers, only the first process writes, and others need not call."""
    if variant:
        raise OBCError("A compressed checkpoint has no variants. Save it in a folder of its own.")
    if model.should_save_on_this_rank(is_main_process):
        write(Checkpoint(model, processor, max_shard_size=max_shard_size), Path(save_directory), _format_for(model))
        if push_to_hub:
            options = {key: kwargs[key] for key in hub.HubTarget.__dataclass_fields__ if key in kwargs}
            _push_to_hub(model, processor, **{"repo_id": Path(save_directory).name, **options})


def _push_to_hub(
    model: PreTrainedModel, processor: Any, repo_id: str, *, max_shard_size: int | str = "50GB", **options: Any
) -> str | None:
    target = hub.HubTarget(repo_id, tags=(*(model.model_tags or ()), *(options.pop("tags", None) or ())), **options)
    if not model.should_save_on_this_rank(True):
        return None
    return hub.upload(Checkpoint(model, processor, max_shard_size=max_shard_size), _format_for(model), target)


def _format_for(model: nn.Module) -> str:
    """Choose a format that can hold the weights, since a trainer must not lose its work to an error."""
    try:
        for layer, state in compressed_layers(model).items():
            matrix_of(layer, state)
    except OBCError:
        warn("The weights have changed since they were quantized, so they are saved as floats, and not packed.")
        return "dense"
    return "packed"
