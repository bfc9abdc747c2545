"""What stands in for some of torch's functions while an export is traced."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

_MASKED = torch.finfo(torch.float32).min  # finite, so that a row that is all masked gives no NaN


class Substitutes(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        substitute, kwargs = _SUBSTITUTES.get(func), kwargs or {}
        result = substitute(*args, **kwargs) if substitute else None
        return func(*args, **kwargs) if result is None else result


def _empty_product(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
    """OpenVINO refuses a product with an empty matrix, such as a removed block leaves."""
    if weight.numel():
        return None
    zeros = input.new_zeros(*input.shape[:-1], len(weight))
    return zeros if bias is None else zeros + bias


def _empty_addmm(bias: Tensor, input: Tensor, weight: Tensor, **factors: float) -> Tensor | None:
    return None if factors or weight.numel() else _empty_product(input, weight.T, bias)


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
    """Write onnxruntime's `MultiHeadAttention`, which its optimizer does not find, if that covers this attention."""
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


_SUBSTITUTES: dict[Any, Callable[..., Tensor | None]] = {
    F.scaled_dot_product_attention: _fused,
    F.linear: _empty_product,
    torch.addmm: _empty_addmm,
}
