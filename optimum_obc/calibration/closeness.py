"""How far a model's outputs are from the dense model's. This needs no labels."""

from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..data.batch import tensors_in
from ..errors import OBCError
from ..storage.spill import CachedTensor, SpillCache

Loss = Callable[[Any, Any], Any]


def divergence(outputs: Any, dense: Any) -> Tensor:
    """KL divergence for outputs named `logits`, and otherwise squared error relative to the dense energy."""
    if is_dataclass(dense) and not isinstance(dense, Mapping):
        outputs, dense = vars(outputs), vars(dense)
    if isinstance(dense, Mapping):
        names = [name for name, value in dense.items() if str(name).endswith("logits") and isinstance(value, Tensor)]
        if names and all(dense[name].shape[-1] > 1 for name in names):
            return torch.stack([_kl(outputs[name], dense[name]) for name in names]).mean()
        outputs, dense = dict(outputs), dict(dense)
    pairs = [(a, b) for a, b in zip(tensors_in(outputs), tensors_in(dense), strict=True) if b.is_floating_point()]
    if not pairs:
        raise OBCError(
            "The model returns no float tensor, so its outputs cannot be compared with the dense model's. "
            "Pass a loss of your own to compress."
        )
    return torch.stack([relative_error(a, b) for a, b in pairs]).mean()


def relative_error(value: Tensor, dense: Tensor) -> Tensor:
    dense = dense.float()
    return (value.float() - dense).square().sum() / dense.square().sum().clamp(min=1e-30)


def _kl(logits: Tensor, dense: Tensor) -> Tensor:
    dtype = torch.float64 if dense.is_cpu and dense.numel() < 1 << 20 else torch.float32  # for the mildest levels
    mine, theirs = (x.to(dtype).clamp(min=-1e30).log_softmax(-1) for x in (logits, dense))
    return (theirs.exp() * (theirs - mine)).sum(-1).mean()


def cache_outputs(outputs: Any, cache: SpillCache) -> Any:
    return tree_map_only(Tensor, lambda x: cache.put(x.clone()), outputs)


def read_outputs(outputs: Any) -> Any:
    return tree_map_only(CachedTensor, lambda item: item.view(), outputs)
