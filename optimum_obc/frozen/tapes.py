"""A module's work for one new token, a short text or a few images, recorded once and then replayed on the same memory.

While a model generates, its weights sweep Python out of the processor's caches, and each line of it takes several times
as long. A tape needs almost none: views cost nothing, since no address changes, and launches follow each other at once.
"""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .caches import CachedAttention
from .kernels.launch import Ready
from .kernels.sequence import Sequence

Step = Ready | CachedAttention | Callable[[], Any]


class Tape:
    def __init__(self, inputs: dict[Any, Tensor], steps: list[Step], output: Any, memory: Any, size: int) -> None:
        """`inputs` take the values of the module's arguments: by a number, or by two for a part of a tuple.

        `memory` is whatever the steps work in and do not keep alive themselves. `size` is all the bytes that it holds.
        """
        self._memory, self.size = memory, size
        self._inputs, self._output, self._steps = list(inputs.items()), output, list[Callable[[], Any]]()
        self._attentions = [step for step in steps if isinstance(step, CachedAttention)]
        plain: list[Any] = [step.ready if isinstance(step, CachedAttention) else step for step in steps]
        for is_launch, group in groupby(plain, lambda step: isinstance(step, Ready)):
            run = list(group)
            self._steps += [Sequence(run)] if is_launch else run

    def run(self, arguments: list[Any]) -> Any:
        """Return the module's output. If a kernel cannot do its part, return nothing, with the cache as it was."""
        for (number, part), memory in self._inputs:
            memory.copy_(arguments[number] if part is None else arguments[number][part])
        updates = [attention.prepare(arguments) for attention in self._attentions]
        if None in updates or any(step() for step in self._steps):
            return None
        for layer, keys, values in updates:  # type: ignore[misc]
            layer.keys, layer.values = keys, values
        return self.output()

    def output(self) -> Any:
        """Return a copy, which the next run leaves alone."""
        output = self._output
        return torch.clone(output) if type(output) is Tensor else tree_map_only(Tensor, torch.clone, output)
