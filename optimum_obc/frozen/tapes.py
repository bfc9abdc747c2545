"""A module's work for one new token, a short text or a few images, recorded once and then replayed on the same memory.

While a model generates, its weights sweep Python out of the processor's caches, and each line of it takes several times
as long. A tape needs almost none: views cost nothing, since no address changes, and launches follow each other at once.
"""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from transformers import PreTrainedConfig

from .caches import CachedAttention
from .kernels.launch import Ready
from .kernels.sequence import Sequence
from .snapshot import Snapshot

Step = Ready | CachedAttention | Callable[[], Any]


class Tape:
    def __init__(
        self, block: nn.Module, inputs: dict[Any, Tensor], steps: list[Step], output: Any, memory: Any = None
    ) -> None:
        """`inputs` take the values of the block's arguments: by a number, or by two for a part of a tuple.

        `memory` is whatever the steps work in and do not keep alive themselves.
        """
        self._memory = memory
        self._inputs, self._output, self._steps = list(inputs.items()), output, list[Callable[[], Any]]()
        self._attentions = [step for step in steps if isinstance(step, CachedAttention)]
        plain: list[Any] = [step.ready if isinstance(step, CachedAttention) else step for step in steps]
        for is_launch, group in groupby(plain, lambda step: isinstance(step, Ready)):
            run = list(group)
            self._steps += [Sequence(run)] if is_launch else run
        modules = list(block.modules())
        configs = {id(x): x for module in modules if isinstance(x := vars(module).get("config"), PreTrainedConfig)}
        self._snapshot = Snapshot([*modules, *configs.values()])
        self._hooks = [hooks for x in modules[1:] for hooks in (x._forward_hooks, x._forward_pre_hooks) if not hooks]
        self._parameters, self._buffers = list(block.parameters()), list(block.buffers())
        self._addresses = [_addresses_of(tensors) for tensors in (self._parameters, self._buffers)]

    def holds_for(self, block: nn.Module, is_new_input: bool) -> bool:
        """Hooks and moves of the model are looked for at each token. All else about its modules is, once an input."""
        if any(self._hooks) or _addresses_of(self._parameters) != self._addresses[0]:
            return False
        if not is_new_input:
            return True
        return _addresses_of(self._buffers) == self._addresses[1] and self._snapshot.holds_for(block)

    def run(self, arguments: list[Any]) -> Any:
        """Return the block's output. If a kernel cannot do its part, return nothing, with the cache as it was."""
        for (number, part), memory in self._inputs:
            memory.copy_(arguments[number] if part is None else arguments[number][part])
        updates = [attention.prepare(arguments) for attention in self._attentions]
        if None in updates or any(step() for step in self._steps):
            return None
        for layer, keys, values in updates:  # type: ignore[misc]
            layer.keys, layer.values = keys, values
        output = self._output
        return torch.clone(output) if type(output) is Tensor else tree_map_only(Tensor, torch.clone, output)


def _addresses_of(tensors: list[Any]) -> list[int]:
    return list(map(Tensor.data_ptr, tensors))
