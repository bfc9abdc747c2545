"""A model's tensors, packed or dense, and the writer that all safetensors formats share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safetensors.torch import save_file
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion

from ..errors import listed, warn
from ..layers.edits import EditLog
from ..layers.slots import tensors_of
from ..layers.state import compressed_layers, packed_form

SINGLE_FILE = "model.safetensors"


def packed_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Return the tensors to save. A compressed weight is bytes, which no other loader can mistake for it."""
    packed = {id(layer.parameter): packed_form(layer, state) for layer, state in compressed_layers(model).items()}
    keys = {key: id(tensor) for key, tensor in model.state_dict(keep_vars=True).items()}
    return {key: packed.get(keys[key], tensor) for key, tensor in tensors_of(model).items()}


def dense_tensors(model: nn.Module) -> dict[str, Tensor]:
    if names := [layer.name for layer, state in compressed_layers(model).items() if state.header.activation]:
        warn(
            f'format="dense" holds the activation quantization of {listed(names, 3)} in its manifest alone. '
            "optimum_obc.load restores it, and other loaders run without it."
        )
    return tensors_of(model)


def write(
    model: nn.Module,
    tensors: dict[str, Tensor],
    folder: Path,
    settings: Any,
    max_shard_size: int | str,
    rename: bool = True,
) -> None:
    """Write safetensors. `settings` become the `quantization_config` of a transformers model.

    With `rename`, the tensors get the names that the architecture's checkpoints have on disk.
    """
    if not isinstance(model, PreTrainedModel):
        distinct = {id(tensor): key for key, tensor in reversed(tensors.items())}
        copies = {key: tensors[key].to("cpu", copy=True).contiguous() for key in distinct.values()}
        save_file(copies, folder / SINGLE_FILE, {"format": "pt"})
        return
    with declaring(model, settings) as edits:
        edits.set(model, "hf_device_map", {})  # the tensors are all here
        edits.set(model, "hf_quantizer", None)  # one that the model was loaded with would choose the tensors itself
        is_renamed_only = rename and _survives_conversion(model, tensors)
        type(model).save_pretrained(
            model, folder, state_dict=dict(tensors), max_shard_size=max_shard_size, save_original_format=is_renamed_only
        )


def write_config(model: nn.Module, folder: Path) -> None:
    """Write the configs of a transformers model alone, for a format whose weights are not safetensors."""
    if isinstance(model, PreTrainedModel):
        with declaring(model, None):
            model.config.save_pretrained(folder)
        if model.can_generate():
            model.generation_config.save_pretrained(folder)


@contextmanager
def declaring(model: PreTrainedModel, settings: Any) -> Iterator[EditLog]:
    """Give the model this `quantization_config`, or none, for a while. Further edits are undone with it."""
    edits = EditLog()
    with edits.trial():
        edits.set(model.config, "quantization_config", settings)
        if settings is None:
            del model.config.quantization_config
        yield edits


def _survives_conversion(model: PreTrainedModel, tensors: dict[str, Tensor]) -> bool:
    """Return whether transformers only renames packed tensors on disk, and neither splits nor fuses them."""
    integers = {(x.data_ptr(), x.shape) for x in tensors.values() if not x.is_floating_point()}
    try:
        converted = revert_weight_conversion(model, dict(tensors)) if integers else {}
    except (RuntimeError, ValueError, IndexError):
        return False
    return integers <= {(x.data_ptr(), x.shape) for x in converted.values()}
