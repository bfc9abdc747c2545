"""A block's work for one new token or one short text, recorded once and then replayed on the same memory.

While a model generates, its weights sweep Python out of the processor's caches, and each line of it takes several times
as long. A tape needs almost none: views cost nothing, since no address changes, and launches follow each other at once.
"""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from .caches import CachedAttention
from .kernels.launch import Ready
from .kernels.sequence import Sequence
from .snapshot import Snapshot

Step = Ready | CachedAttention | Callable[[], Any]


class Tape:
    def __init__(self, block: nn.Module, inputs: dict[Any, Tensor], steps: list[Step], output: Tensor) -> None:
        """`inputs` take the values of the block's arguments: by a number, or by two for a part of a tuple."""
        self._inputs, self._output, self._steps = list(inputs.items()), output, list[Callable[[], Any]]()
        self._attentions = [step for step in steps if isinstance(step, CachedAttention)]
        plain: list[Any] = [step.ready if isinstance(step, CachedAttention) else step for step in steps]
        for is_launch, group in groupby(plain, lambda step: isinstance(step, Ready)):
            run = list(group)
            self._steps += [Sequence(run)] if is_launch else run
        modules = list(block.modules())
        self._snapshot = Snapshot(modules)
        self._configs = [vars(x)["config"] for x in modules if hasattr(vars(x).get("config"), "_attn_implementation")]
        self._attention_names = [config._attn_implementation for config in self._configs]
        self._hooks = [hooks for x in modules[1:] for hooks in (x._forward_hooks, x._forward_pre_hooks)]
        self._parameters, self._buffers = list(block.parameters()), list(block.buffers())
        self._addresses = [_addresses_of(tensors) for tensors in (self._parameters, self._buffers)]

    def holds_for(self, block: nn.Module, is_new_text: bool) -> bool:
        """Hooks and moves of the model are looked for at each token. All else about its modules is, once a text."""
        if any(self._hooks) or _addresses_of(self._parameters) != self._addresses[0]:
            return False
        if not is_new_text:
            return True
        has_same_attention = [config._attn_implementation for config in self._configs] == self._attention_names
        return (
            has_same_attention
            and _addresses_of(self._buffers) == self._addresses[1]
            and self._snapshot.holds_for(block)
        )

    def run(self, arguments: list[Any]) -> Tensor | None:
        """Return the block's output. If a kernel cannot do its part, return nothing, with the cache as it was."""
        for (number, part), memory in self._inputs:
            memory.copy_(arguments[number] if part is None else arguments[number][part])
        updates = [attention.prepare(arguments) for attention in self._attentions]
        if None in updates or any(step() for step in self._steps):
            return None
        for layer, keys, values in updates:  # type: ignore[misc]
            layer.keys, layer.values = keys, values
        return torch.clone(self._output)


def _addresses_of(tensors: list[Any]) -> list[int]:
    return list(map(Tensor.data_ptr, tensors))
