"""A faster attention for frozen encoders. Once their layers are quick, torch's takes a quarter of the time."""

import inspect
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface

from ..layers.edits import EditLog
from .kernels import forms
from .kernels.attention import attend
from .kernels.language import LANES
from .kernels.team import threads_for
from .weight import is_in_memory

_NAME = "optimum_obc"
_FEWEST_QUERIES, _FEWEST_ROWS, _MOST_KEYS = 8, 512, 1024  # outside these, torch's own is as fast
_HARMLESS = ("dropout", "scaling", "position_ids", "use_cache", "return_dict", "output_hidden_states")  # of the options
_LOG2_E = math.log2(math.e)


class FasterAttentionConfig:
    """What an attention module sees of the model's config: all of it, but with our attention for `"sdpa"`."""

    def __init__(self, shared: Any) -> None:
        self.shared = shared

    @property
    def _attn_implementation(self) -> str:
        name: str = self.shared._attn_implementation
        return _NAME if name == "sdpa" else name

    def __getattr__(self, name: str) -> Any:
        if name == "shared" or name.startswith("__"):  # as while it is being copied or unpickled
            raise AttributeError(name)
        return getattr(self.shared, name)


def speed_up_attention(modules: Iterable[nn.Module], edits: EditLog) -> None:
    """Give our attention to those of the modules that can take it."""
    for module in filter(_can_be_faster, modules):
        edits.set(module, "config", FasterAttentionConfig(module.config))


def _can_be_faster(module: nn.Module) -> bool:
    """Return whether this is an encoder's attention that only uses its implementation's name to look it up."""
    config, code = vars(module).get("config"), getattr(inspect.unwrap(type(module).forward), "__code__", None)
    if config is None or isinstance(config, FasterAttentionConfig) or code is None:
        return False
    looks_it_up = "ALL_ATTENTION_FUNCTIONS" in code.co_names and "sdpa" not in code.co_consts
    return looks_it_up and getattr(module, "is_causal", True) is False


def is_faster() -> bool:
    """Return whether the kernel is known to beat torch's on this processor."""
    return isinstance(forms.best_form(), forms.X86)


def warm_up_attention(model: nn.Module) -> None:
    if is_faster() and any(isinstance(vars(x).get("config"), FasterAttentionConfig) for x in model.modules()):
        x = torch.zeros(
            torch.get_num_threads(), _FEWEST_ROWS, _FEWEST_QUERIES, LANES, dtype=torch.float32, device="cpu"
        )
        attention(x, x, x, None, 1.0)


def attention(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, scale: float) -> Tensor | None:
    """Return `[samples, queries, heads, width]`, or nothing if the kernel does not cover these inputs."""
    if not _suits_kernel(query, key, value) or (biases := _biases(mask, len(key), key.shape[2])) is None:
        return None
    (samples, heads, queries, width), keys = query.shape, key.shape[2]
    output = query.new_empty(samples, queries, heads, width)
    is_nan = attend(
        threads_for(output.numel() * keys),
        query=query,
        key=key,
        value=value,
        output=output.transpose(1, 2),
        biases=biases,
        scale=scale * _LOG2_E,
        samples=samples,
        heads=heads,
        queries=queries,
        keys=keys,
        width=width,
    )
    return None if is_nan else output


def _suits_kernel(query: Tensor, key: Tensor, value: Tensor) -> bool:
    for x in (query, key, value):
        if (
            not is_in_memory(x)
            or x.dtype != torch.float32
            or x.requires_grad
            or x.ndim != 4
            or x.stride(3) != 1
            or not x.numel()
        ):
            return False
    samples, heads, queries, width = query.shape
    are_alike = key.shape == value.shape == (samples, heads, key.shape[2], width)
    is_enough = queries >= _FEWEST_QUERIES and samples * heads * queries >= _FEWEST_ROWS
    fills_threads = samples * heads >= torch.get_num_threads()
    return are_alike and width % LANES == 0 and is_enough and fills_threads and key.shape[2] <= _MOST_KEYS


def _biases(mask: Tensor | None, samples: int, keys: int) -> Tensor | None:
    """Return what a mask of padding adds to each key's score, and nothing for any other mask."""
    biases = torch.zeros(samples, keys, dtype=torch.float32, device="cpu")
    if mask is None:
        return biases
    if mask.dtype != torch.bool or mask.ndim != 4 or mask.shape[1] != 1:
        return None
    rows = mask.numpy()  # NumPy compares booleans several times faster
    is_same_for_all = mask.stride(2) == 0 or (rows == rows[:, :, :1]).all()
    return biases.masked_fill_(~mask[:, 0, 0], -math.inf) if is_same_for_all else None


def _forward(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None, **options: Any
) -> Any:
    """Stand in for transformers' `sdpa_attention_forward`, and leave to it whatever the kernel does not do."""
    is_recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
    has_more = any(x is not None and x is not False for name, x in options.items() if name not in _HARMLESS)
    is_plain = not (is_recorded or has_more or options.get("dropout") or torch.is_autocast_enabled("cpu"))
    if is_plain and is_faster():
        scale = options.get("scaling")
        output = attention(query, key, value, attention_mask, query.shape[-1] ** -0.5 if scale is None else scale)
        if output is not None:
            return output, None
    return AttentionInterface()["sdpa"](module, query, key, value, attention_mask, **options)


AttentionInterface.register(_NAME, _forward)
