"""A block's plan: its traced steps, with each activation and skip joined to the product or the norm beside it."""

from collections import Counter
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .between import FasterActivation, FasterNorm
from .modules import FrozenLinear
from .padding import Padding
from .recording import Call
from .tracing import Step, Trace
from .weight import is_plain_floats, memory_of


class Plan:
    def __init__(self, recording: Call) -> None:
        trace = Trace(recording)
        self._steps, self._constants, self._result = _joined(trace.steps, trace.result), trace.constants, trace.result
        self.keeps_inputs = not _changes_an_input(recording)

    def run(self, arguments: list[Any]) -> Any:
        values = arguments + self._constants[len(arguments) :]
        for call, inputs, output, _ in self._steps:
            values[output] = call(*[values[number] for number in inputs])
        return values[self._result]

    def run_without(self, padding: Padding, arguments: list[Any]) -> Any:
        """The same, where the steps that take each token alone pass only the kept ones to each other."""
        values, packed = arguments + self._constants[len(arguments) :], dict[int, Any]()

        def kept(number: int) -> Any:
            if number not in packed:
                packed[number] = padding.pack(values[number]) if isinstance(values[number], Tensor) else values[number]
            return packed[number]

        def whole(number: int) -> Any:
            if values[number] is None and packed.get(number) is not None:
                values[number] = padding.unpack(packed[number])
            return values[number]

        for call, inputs, output, is_token_wise in self._steps:
            (packed if is_token_wise else values)[output] = call(*map(kept if is_token_wise else whole, inputs))
        return whole(self._result)


def _changes_an_input(recording: Call) -> bool:
    """Return whether anything was written into a tensor after a frozen layer had been given it."""
    given: set[int] = set()
    for call in recording.walk():
        if isinstance(call.target, FrozenLinear):
            given |= _memories([*call.args, *call.kwargs.values()])
        elif not given.isdisjoint(_memories(call.written)):
            return True
    return False


def _memories(values: list[Any]) -> set[int]:
    return {memory_of(x) for x in values if type(x) is Tensor and x.layout == torch.strided}


def _joined(steps: list[Step], result: int) -> list[Step]:
    """Join each step to the one before it, if nothing else needs what that one gives."""
    uses, joined = Counter([result, *(number for step in steps for number in step.inputs)]), list[Step]()
    for step in steps:
        last = joined[-1] if joined else None
        is_private = last and last.output in step.inputs and uses[last.output] == 1
        call = _both(last, step) if last and is_private and last.is_token_wise and step.is_token_wise else None
        if last and call:
            others = tuple(number for number in step.inputs if number != last.output)
            joined[-1] = Step(call, last.inputs + others, step.output, True)
        else:
            joined.append(step)
    return [step._replace(call=_alone(step.call)) for step in joined]


def _both(first: Step, second: Step) -> Any:
    if isinstance(first.call, FrozenLinear) and isinstance(second.call, FasterActivation):
        return partial(_activated_product, first.call, second.call, second.call.kernel)
    if isinstance(first.call, FrozenLinear) and second.call is torch.add:
        return partial(_product_and_skip, first.call)
    if first.call is torch.add and isinstance(second.call, FasterNorm):
        return second.call.of_sum
    return None


def _alone(call: Any) -> Any:
    """Go straight to a module's work, since the plan holds only while it has no hooks."""
    return call._compute if isinstance(call, FrozenLinear) else call.of_sum if isinstance(call, FasterNorm) else call


def _activated_product(layer: FrozenLinear, activation: FasterActivation, coefficients: Any, x: Tensor) -> Any:
    y = layer.by_kernels(x, coefficients) if x.dtype is torch.float32 else None
    return activation(layer(x)) if y is None else y


def _product_and_skip(layer: FrozenLinear, x: Tensor, skip: Any) -> Any:
    rows = layer._modules["packed"].header.shape[1]  # type: ignore[union-attr, index]
    fits = x.dtype is torch.float32 and is_plain_floats(skip) and skip.shape == (*x.shape[:-1], rows)
    y = layer.by_kernels(x, skip=skip) if fits else None
    return layer(x) + skip if y is None else y
