"""A `forward` for `nn.MultiheadAttention` with fewer heads. torch's own needs them to fill the model's width."""

import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..layers.edits import EditLog


def narrow_attention(module: nn.MultiheadAttention, edits: EditLog) -> None:
    edits.set(module, "forward", partial(_attend, module))
    if _no_fast_path not in module._forward_pre_hooks.values():
        edits.on_rollback(module.register_forward_pre_hook(_no_fast_path).remove)


def _no_fast_path(*_: Any) -> None:
    """`nn.TransformerEncoderLayer` reads its attention's weights itself, unless it finds a hook."""


def _attend(
    module: nn.MultiheadAttention,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    key_padding_mask: Tensor | None = None,
    need_weights: bool = True,
    attn_mask: Tensor | None = None,
    average_attn_weights: bool = True,
    is_causal: bool = False,
) -> tuple[Tensor, Tensor | None]:
    is_batched = query.ndim == 3
    inputs = [x if module.batch_first else x.transpose(0, 1) for x in (query, key, value)] if is_batched else []
    inputs = inputs or [x[None] for x in (query, key, value)]
    separate = module.q_proj_weight, module.k_proj_weight, module.v_proj_weight
    weights = separate if module.in_proj_weight is None else module.in_proj_weight.chunk(3)
    biases = [None] * 3 if module.in_proj_bias is None else module.in_proj_bias.chunk(3)
    projected = (F.linear(*parts) for parts in zip(inputs, weights, biases, strict=True))
    q, k, v = (x.unflatten(2, (module.num_heads, -1)).transpose(1, 2) for x in projected)

    mask = q.new_zeros(1, 1, 1, k.shape[2])
    if attn_mask is not None and attn_mask.ndim > 2:
        raise ValueError("Heads were removed from this attention, so its attn_mask must be the same for all heads.")
    if attn_mask is not None:
        mask = mask + _additive(attn_mask, q)
    if key_padding_mask is not None:
        mask = mask + _additive(key_padding_mask, q).view(len(q), 1, 1, -1)
    dropout, probabilities = module.dropout * module.training, None
    if need_weights:
        probabilities = F.dropout((q @ k.mT / math.sqrt(q.shape[3]) + mask).softmax(3), dropout)
        heads = probabilities @ v
        probabilities = probabilities.mean(1) if average_attn_weights else probabilities
    else:
        heads = F.scaled_dot_product_attention(q, k, v, mask, dropout)

    joined = heads.transpose(1, 2).flatten(2)
    if not is_batched:
        return module.out_proj(joined[0]), None if probabilities is None else probabilities[0]
    return module.out_proj(joined if module.batch_first else joined.transpose(0, 1)), probabilities


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    if mask.is_floating_point():
        return mask.to(like.dtype)
    return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, -math.inf)
