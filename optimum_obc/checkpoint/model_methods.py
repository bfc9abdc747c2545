"""Making a compressed model's own `save_pretrained`, `push_to_hub` and `load_state_dict` know the packed format."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..config import OBCConfig
from ..errors import OBCError, naming, warn
from ..layers.edits import EditLog
from ..layers.kinds import keys_of
from ..layers.slots import tensors_of
from ..layers.state import compressed_layers, current_header, install
from ..layers.wrappers import check_has_no_adapters
from ..storage.atomic import user_path
from . import hub, replacing
from .adapters import has_own_adapter, with_base_saved
from .companions import Companions
from .exports import Checkpoint
from .history import ATTRIBUTE, History
from .renamed import tensors_in_memory
from .save import plain_copy, write

_COMPANIONS = "_obc_companions"


def mark_compressed(
    model: nn.Module, history: History, companions: Companions, edits: EditLog, processor: Any = None
) -> None:
    edits.set(model, ATTRIBUTE, history)
    edits.set(model, _COMPANIONS, companions)
    if isinstance(model, PreTrainedModel):
        edits.set(model.config, "quantization_config", OBCConfig.from_dict(history.config))
        edits.set(model, "save_pretrained", partial(_save_pretrained, model, processor))
        edits.set(model, "push_to_hub", partial(_push_to_hub, model, processor))
        edits.set(model, "load_state_dict", partial(_load_state_dict, model))


def companions_of(model: nn.Module) -> Companions:
    return dict(vars(model).get(_COMPANIONS, {}))


def _save_pretrained(
    model: PreTrainedModel,
    processor: Any,
    save_directory: str | os.PathLike[str],
    is_main_process: bool = True,
    state_dict: dict[str, Tensor] | None = None,
    *,
    push_to_hub: bool = False,
    max_shard_size: int | str = "50GB",
    variant: str | None = None,
    overwrite: bool = False,
    format: str | None = None,
    force: bool = False,
    **kwargs: Any,
) -> None:
    """Save a checkpoint. As in transformers, only the first process writes, and others need not call."""
    folder = user_path(save_directory)
    if has_own_adapter(model):
        if push_to_hub:
            _check_base_is_saved(model)
        model = with_base_saved(
            model, folder, lambda base, path: _save_pretrained(base, processor, path, is_main_process, force=True)
        )
        type(model).save_pretrained(model, folder, is_main_process, state_dict, push_to_hub=push_to_hub, **kwargs)
        return
    if variant:
        raise OBCError("A compressed checkpoint has no variants. Save it in a folder of its own.")
    if not _is_writer(model, is_main_process):
        return
    checkpoint, default = _checkpoint_of(model, processor, max_shard_size, state_dict)
    checkpoint, format = replace(checkpoint, force=force), format or default
    # A caller such as sentence-transformers may just have written its own version of a companion.
    earlier = replacing.earlier_manifest(folder)
    theirs = [x for x in checkpoint.companions if (folder / x).is_file() and not replacing.is_ours(folder, earlier, x)]
    companions = {name: content for name, content in checkpoint.companions.items() if name not in theirs}
    write(replace(checkpoint, companions=companions), folder, format, overwrite)
    if push_to_hub:
        options = {key: kwargs[key] for key in hub.HubTarget.__dataclass_fields__ if key in kwargs}
        hub.upload(checkpoint, format, _target(model, **{"repo_id": folder.name, **options}))


def _push_to_hub(
    model: PreTrainedModel,
    processor: Any,
    repo_id: str,
    *,
    max_shard_size: int | str = "50GB",
    force: bool = False,
    **options: Any,
) -> str | None:
    if has_own_adapter(model):
        _check_base_is_saved(model)
        return str(type(model).push_to_hub(model, repo_id, **options))
    target = _target(model, repo_id, **options)
    if not _is_writer(model, True):
        return None
    checkpoint, format = _checkpoint_of(model, processor, max_shard_size, None)
    return hub.upload(replace(checkpoint, force=force), format, target)


def _check_base_is_saved(model: PreTrainedModel) -> None:
    if not model.name_or_path:
        raise OBCError(
            "The adapter's base is a compressed model that no repository holds. Use save_pretrained, which saves both. "
            "Or push the compressed model and load it, before you add an adapter."
        )


def _load_state_dict(model: PreTrainedModel, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
    """Load tensors as they are in our files, which is how a `Trainer` reads its checkpoints."""
    own, edits = model.state_dict(keep_vars=True), EditLog()
    renamed = {} if state_dict.keys() <= own.keys() else tensors_in_memory(model)
    tensors = {key if key in own else renamed.get(key, key): value for key, value in state_dict.items()}
    for layer, key in keys_of(model).items():
        if key in tensors and tensors[key].dtype == torch.uint8 and tensors[key].ndim == 1:
            with naming(key):
                install(layer, tensors[key].to("cpu", copy=True), edits)
            tensors[key] = layer.parameter.detach()
    if len(edits) or renamed:
        state_dict = tensors
    return type(model).load_state_dict(model, state_dict, *args, **kwargs)


def _checkpoint_of(
    model: nn.Module, processor: Any, max_shard_size: int | str, state_dict: Mapping[str, Tensor] | None
) -> tuple[Checkpoint, str]:
    """Return what to save, and a format that can hold it, since a trainer must not lose its work to an error."""
    check_has_no_adapters(model)
    model = plain_copy(model)
    checkpoint = Checkpoint(model, processor, companions_of(model), max_shard_size=max_shard_size)
    if state_dict is not None and not _is_own(state_dict, model):
        keys = keys_of(model)
        missing = [keys[layer] for layer in compressed_layers(model) if keys[layer] not in state_dict]
        if missing:
            raise OBCError(f"The state_dict lacks {missing[0]}. Pass all the model's tensors, or none.")
        return replace(checkpoint, tensors=dict(state_dict)), "dense"
    states = compressed_layers(model).items()
    if any(state.header.bits and not current_header(state, layer.matrix()).bits for layer, state in states):
        warn("The weights have changed since they were quantized, so they are saved as floats, and not packed.")
        return checkpoint, "dense"
    return checkpoint, "packed"


def _is_own(state_dict: Mapping[str, Tensor], model: nn.Module) -> bool:
    """FSDP and DeepSpeed pass gathered tensors, while the model itself holds only shards."""
    own = tensors_of(model)
    if own.keys() != state_dict.keys() or any(type(tensor) is not Tensor for tensor in own.values()):
        return False
    return all(x.dtype == own[key].dtype and x.cpu().equal(own[key].cpu()) for key, x in state_dict.items())


def _is_writer(model: PreTrainedModel, is_main_process: bool) -> bool:
    if hasattr(model, "should_save_on_this_rank"):
        return bool(model.should_save_on_this_rank(is_main_process))
    return is_main_process  # older versions of transformers leave this to the caller


def _target(model: PreTrainedModel, repo_id: str, tags: list[str] | None = None, **options: Any) -> hub.HubTarget:
    return hub.HubTarget(repo_id, tags=(*(model.model_tags or ()), *(tags or ())), **options)
