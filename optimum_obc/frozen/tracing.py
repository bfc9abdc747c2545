"""Turning a recorded call of a block into a list of steps, which hold for any number of tokens.

A module's own code is followed only if it just passes tensors on, adds them or multiplies them. Any other module, such
as an attention, becomes one step that calls it.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from .between import FasterActivation, FasterNorm
from .modules import FrozenLinear
from .recording import Call

SIMPLE = type(None), bool, int, float, str
_SUMS = Tensor.add, Tensor.__add__, Tensor.__radd__, torch.add
_PRODUCTS = Tensor.mul, Tensor.__mul__, Tensor.__rmul__, torch.mul
_IDLE = F.dropout, Tensor.to, Tensor.float, Tensor.type_as, Tensor.contiguous  # where they return their input
_QUESTIONS = Tensor.dtype.__get__, Tensor.device.__get__  # type: ignore[attr-defined]
_CONTAINERS = nn.Dropout, nn.Identity, nn.Sequential


class Step(NamedTuple):
    """A value is known by its number. The block's arguments come first."""

    call: Callable[..., Any]
    inputs: tuple[int, ...]
    output: int
    is_token_wise: bool  # then it may be given some of the tokens alone


class UntraceableError(Exception):
    pass


def kind_of(argument: Any) -> Any:
    """Return all about an argument that a trace is taken to depend on."""
    if isinstance(argument, Tensor):
        return argument.dtype, argument.ndim
    return argument if type(argument) in SIMPLE else type(argument)


def is_from_transformers(module: nn.Module) -> bool:
    """Other code may depend on anything, so it is never replaced by its trace."""
    return getattr(module, "original", type(module)).__module__.startswith("transformers.models.")


class Trace:
    def __init__(self, root: Call) -> None:
        arguments = [*root.args, *root.kwargs.values()]
        self.steps: list[Step] = []
        self.constants: list[Any] = [None] * len(arguments)  # by number, with room for the other values
        self._numbers = {id(value): number for number, value in enumerate(arguments)}
        self._tokens = root.args[0].shape[:-1]
        for call in root.inner:
            self._add(call)
        if type(root.output) is tuple and all(isinstance(part, Tensor) for part in root.output):
            self._step(lambda *parts: parts, root.output, root.output, False)
        if root.output is None:
            raise UntraceableError
        self.result = self._number(root.output)

    def _number(self, value: Any) -> int:
        if type(value) in SIMPLE:
            self.constants.append(value)
            return len(self.constants) - 1
        if id(value) not in self._numbers:
            raise UntraceableError
        return self._numbers[id(value)]

    def _step(self, call: Callable[..., Any], inputs: Any, output: Any, is_token_wise: bool) -> None:
        numbers = tuple(map(self._number, inputs))
        has_all_tokens = all(x.shape[:-1] == self._tokens for x in inputs if isinstance(x, Tensor))
        self._numbers[id(output)] = len(self.constants)
        self.steps.append(Step(call, numbers, len(self.constants), is_token_wise and has_all_tokens))
        self.constants.append(None)

    def _add(self, call: Call) -> None:
        function, args = call.target, call.args
        if isinstance(function, nn.Module):
            self._add_module(call)
        elif function in (*_SUMS, *_PRODUCTS) and len(args) == 2 and not call.kwargs:
            self._step(torch.add if function in _SUMS else torch.mul, args, call.output, True)
        elif not (function in _QUESTIONS or (function in _IDLE and call.output is args[0])):
            raise UntraceableError

    def _add_module(self, call: Call) -> None:
        module = call.target
        is_layer = isinstance(module, FrozenLinear) or type(module) in (nn.Linear, Conv1D)
        has_kernel = isinstance(module, FasterNorm | FasterActivation) and module.kernel is not None
        if (is_layer or has_kernel) and len(call.args) == 1 and not call.kwargs:
            self._step(module, call.args, call.output, True)
        elif not ((is_from_transformers(module) or type(module) in _CONTAINERS) and self._follow(call)):
            if id(call.output) in self._numbers:  # another time it may not hand its input back
                raise UntraceableError
            arguments = *call.args, *call.kwargs.values()
            self._step(partial(_called, module, len(call.args), tuple(call.kwargs)), arguments, call.output, False)
            for index, part in enumerate(call.output if type(call.output) is tuple else ()):
                if isinstance(part, Tensor):
                    self._step(itemgetter(index), [call.output], part, False)

    def _follow(self, call: Call) -> bool:
        """Add the steps of a module's own code, or leave everything as it was and return False."""
        before = len(self.steps), dict(self._numbers)
        try:
            for inner in call.inner:
                self._add(inner)
        except UntraceableError:
            del self.steps[before[0] :]
            self._numbers = before[1]
            return False
        return True


def _called(module: nn.Module, positional: int, names: tuple[str, ...], *values: Any) -> Any:
    return module(*values[:positional], **dict(zip(names, values[positional:], strict=True)))
