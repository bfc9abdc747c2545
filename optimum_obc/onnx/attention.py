"""Exporting attention as onnxruntime's `MultiHeadAttention`, which its optimizer does not find by itself."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

_MASKED = torch.finfo(torch.float32).min  # finite, so that a row that is all masked gives no NaN


class FusedAttention(TorchFunctionMode):
    """While an export is traced, this stands in for `scaled_dot_product_attention`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        fused = _fused(*args, **(kwargs or {})) if func is F.scaled_dot_product_attention else None
        return func(*args, **(kwargs or {})) if fused is None else fused


def _fused(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor | None:
    """Return nothing for an attention that the operator does not cover."""
    if any(x.ndim != 4 or not all(type(x.shape[axis]) is int for axis in (1, 3)) for x in (query, key, value)):
        return None
    if dropout_p or is_causal or not isinstance(scale, float | None):
        return None
    batch, heads, length, _ = query.shape
    if key.shape[1] != heads:
        key, value = (x[:, :, None].expand(-1, -1, heads // x.shape[1], -1, -1).flatten(1, 2) for x in (key, value))
    inputs: list[Tensor | None] = [x.transpose(1, 2).flatten(2) for x in (query, key, value)]
    if attn_mask is not None:
        bias = attn_mask if attn_mask.is_floating_point() else torch.where(attn_mask, 0.0, _MASKED)
        inputs += [None, None, bias[(None,) * (4 - bias.ndim)].expand(-1, -1, length, key.shape[2])]
    attributes = {"num_heads": heads, "scale": query.shape[3] ** -0.5 if scale is None else scale}
    shape = batch, length, heads * value.shape[3]
    joined = torch.onnx.ops.symbolic(
        "com.microsoft::MultiHeadAttention", inputs, attributes, dtype=query.dtype, shape=shape, version=1
    )
    return joined.unflatten(2, (heads, value.shape[3])).transpose(1, 2)
