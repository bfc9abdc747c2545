"""A faster attention for frozen models: an encoder's, and that of one new token over a cache."""

import inspect
import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AttentionInterface
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from ..layers.edits import EditLog
from .kernels import forms
from .kernels.attention import LOG2_E, attend
from .kernels.attention_of_one import attend_one
from .kernels.language import LANES
from .kernels.launch import Launch
from .kernels.team import threads_for
from .padding import real_keys
from .recycling import new_output
from .scope import scope
from .weight import is_in_memory

_NAME = "optimum_obc"
_FEWEST_QUERIES, _MOST_KEYS = 8, 2048  # outside these, torch's own is as fast
_STOCK, _SDPA = AttentionInterface()["sdpa"], F.scaled_dot_product_attention
_CODE = inspect.unwrap(_STOCK).__code__
_HEEDED = {*_CODE.co_varnames, *_CODE.co_consts} - {"dropout", "scaling"}  # options. Models pass on many others.
_READING = 4  # reading a key or a value from memory takes as long as so many multiply-adds
_ATTEND, _ATTEND_ONE = Launch(attend), Launch(attend_one)


class FasterAttentionConfig:
    """What an attention module sees of the model's config: all of it, but with our attention for `"sdpa"`."""

    def __init__(self, shared: Any) -> None:
        self.shared = shared

    @property
    def _attn_implementation(self) -> str:
        name: str = self.shared._attn_implementation
        is_stock = (
            name == "sdpa" and ALL_ATTENTION_FUNCTIONS[name] is _STOCK and F.scaled_dot_product_attention is _SDPA
        )
        return _NAME if is_stock else name

    def __getattr__(self, name: str) -> Any:
        if name == "shared" or name.startswith("__"):  # as while it is being copied or unpickled
            raise AttributeError(name)
        return getattr(self.shared, name)


def speed_up_attention(modules: Iterable[nn.Module], edits: EditLog) -> None:
    """Give our attention to those of the modules that can take it."""
    for module in filter(_can_be_faster, modules):
        edits.set(module, "config", FasterAttentionConfig(module.config))


def _can_be_faster(module: nn.Module) -> bool:
    """Return whether this is an attention that only uses its implementation's name to look it up."""
    config, code = vars(module).get("config"), getattr(inspect.unwrap(type(module).forward), "__code__", None)
    if config is None or isinstance(config, FasterAttentionConfig) or code is None:
        return False
    return "ALL_ATTENTION_FUNCTIONS" in code.co_names and "sdpa" not in code.co_consts


def is_faster() -> bool:
    """Return whether the kernel is known to beat torch's on this processor."""
    return isinstance(forms.best_form(), forms.X86)


def warm_up_attention(model: nn.Module) -> None:
    if is_faster() and any(isinstance(vars(x).get("config"), FasterAttentionConfig) for x in model.modules()):
        attend.prepare()
        attend_one.prepare()


def attention(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, scale: float) -> Tensor | None:
    """Return `[samples, queries, heads, width]`, or nothing if the kernel does not cover these inputs."""
    if not _suit_kernels(query, key, value):
        return None
    (samples, heads, queries, width), keys = query.shape, key.shape[2]
    is_worth_it = queries >= _FEWEST_QUERIES and keys <= _MOST_KEYS and samples * heads >= torch.get_num_threads()
    if not is_worth_it or key.shape[1] != heads:
        return None
    padding = scope.padding if scope.padding and scope.padding.mask is mask else None
    if (biases := _biases(padding.real[:, None, None] if padding else mask, samples, keys)) is None:
        return None
    output = new_output((samples, queries, heads, width))
    is_nan = _ATTEND(
        threads_for(output.numel() * keys),
        query=query,
        key=key,
        value=value,
        output=output.transpose(1, 2),
        biases=biases,
        scale=scale * LOG2_E,
        samples=samples,
        heads=heads,
        queries=queries,
        keys=keys,
        width=width,
        skips_padding=padding is not None and queries == keys,
    )
    return None if is_nan else output


def attention_of_one(
    query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, scale: float, biases: Tensor | None = None
) -> Tensor | None:
    """The same for one query, under any mask. Heads may share their keys, and `biases` are added to the scores."""
    if not _suit_kernels(query, key, value):
        return None
    (samples, heads, _, width), (_, own_heads, keys, _) = query.shape, key.shape
    if any(x is not None and not fits_one_query(x, keys) for x in (mask, biases)):
        return None
    output = query.new_empty(samples, 1, heads, width)
    is_nan = _ATTEND_ONE(
        threads_for(2 * _READING * samples * heads * width * keys),
        query=query,
        key=key,
        value=value,
        biases=as_biases(mask, biases, (samples, heads, 1, keys)),
        new_key=None,
        new_value=None,
        output=output,
        scale=scale,
        samples=samples,
        heads=heads,
        sharing=heads // own_heads,
        keys=keys,
        width=width,
    )
    return None if is_nan else output


def fits_one_query(mask: Tensor, keys: int) -> bool:
    return is_in_memory(mask) and not mask.requires_grad and mask.shape[-2:] == (1, keys)


def as_biases(mask: Tensor | None, biases: Tensor | None, shape: tuple[int, ...]) -> Tensor | None:
    """Return all that is added to one query's scores."""
    if mask is not None:
        added = torch.where(mask, 0.0, -math.inf) if mask.dtype == torch.bool else mask
        biases = added if biases is None else biases + added
    return None if biases is None else biases.float().contiguous().expand(shape)


def _suit_kernels(query: Tensor, key: Tensor, value: Tensor) -> bool:
    for x in (query, key, value):
        if not (is_in_memory(x) and x.dtype is torch.float32 and x.ndim == 4 and x.numel() and x.stride(3) == 1):
            return False
    (samples, heads, _, width), shape = query.shape, key.shape
    are_alike = shape == value.shape and shape[0] == samples and heads % shape[1] == 0 and shape[3] == width
    return are_alike and width % LANES == 0 and not (query.requires_grad or key.requires_grad or value.requires_grad)


def _biases(mask: Tensor | None, samples: int, keys: int) -> Tensor | None:
    """Return what a mask of padding adds to each key's score, and nothing for any other mask."""
    biases = torch.zeros(samples, keys, dtype=torch.float32, device="cpu")
    if mask is None:
        return biases
    real = real_keys(mask) if mask.dtype == torch.bool else None
    return None if real is None else biases.masked_fill_(~real, -math.inf)


def _forward(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None, **options: Any
) -> Any:
    """Stand in for transformers' `sdpa_attention_forward`, and leave to it whatever the kernel does not do."""
    is_recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
    more = {name for name, x in options.items() if name in _HEEDED and x is not None and x is not False}
    if not (is_recorded or options.get("dropout") or torch.is_autocast_enabled("cpu")) and is_faster():
        scale, is_causal, output = options.get("scaling"), options.get("is_causal"), None
        arguments = query, key, value, attention_mask, query.shape[-1] ** -0.5 if scale is None else scale
        if query.shape[2] == 1 and more <= {"is_causal", "position_bias"}:
            attend_to = partial(scope.listener.attend, attention_of_one) if scope.listener else attention_of_one
            output = attend_to(*arguments, options.get("position_bias"))
        elif not more and (getattr(module, "is_causal", True) if is_causal is None else is_causal) is False:
            output = attention(*arguments)
        if output is not None:
            return output, None
    return _STOCK(module, query, key, value, attention_mask, **options)


AttentionInterface.register(_NAME, _forward)
