"""What a model's weights are called in its checkpoints, as transformers' own conversion tells."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from transformers.core_model_loading import revert_weight_conversion
from transformers.quantizers.base import MODULES_TO_PATCH_FOR_QUANTIZATION

from ...layers.kinds import Layer


def name_on_disk(model: Any, module: str) -> str | None:
    """Return nothing for a module that is split or joined with others there."""
    marker = torch.empty(model.get_parameter(f"{module}.weight").shape, device="meta")
    try:
        renamed = revert_weight_conversion(model, {f"{module}.weight": marker})
    except (RuntimeError, ValueError, IndexError):
        return None
    return next((key.removesuffix(".weight") for key, x in renamed.items() if x.shape == marker.shape), None)


def split_experts(model: Any, layer: Layer) -> dict[str, tuple[int, Tensor]]:
    """Return the modules that fused experts are on disk, each with its expert and its rows. Some models have none."""
    experts, rows, columns = layer.shape
    if is_replaced_by_linears(layer):
        return dict(_as_linears(layer))
    numbers = torch.arange(experts * rows, dtype=torch.int32).view(experts, rows, 1).expand(-1, -1, columns)
    parts = revert_weight_conversion(model, {layer.name: layer.from_matrix(numbers)})
    if not all(x.ndim == 2 and x.shape[1] == columns and key.endswith(".weight") for key, x in parts.items()):
        return {}
    return {key.removesuffix(".weight"): (int(x[0, 0]) // rows, x[:, 0] % rows) for key, x in parts.items()}


def is_replaced_by_linears(layer: Layer) -> bool:
    """Return whether transformers builds these experts from Linear layers when it loads compressed-tensors."""
    patch: Any = MODULES_TO_PATCH_FOR_QUANTIZATION.get(type(layer.module).__name__, {})
    return "compressed-tensors" in patch.get("quantization_methods", ())


def _as_linears(layer: Layer) -> Iterator[tuple[str, tuple[int, Tensor]]]:
    names = ["gate_proj", "up_proj"] if layer.attribute == "gate_up_proj" else [layer.attribute]
    for expert in range(layer.shape[0]):
        for name, rows in zip(names, torch.arange(layer.shape[1]).chunk(len(names)), strict=True):
            yield f"{layer.name.rpartition('.')[0]}.{expert}.{name}", (expert, rows)
