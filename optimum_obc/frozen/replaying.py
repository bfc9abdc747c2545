"""Which of a block's calls are taped, and which tape serves each."""

import threading
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from transformers.cache_utils import DynamicLayer

from .caches import parts_of
from .tapes import Tape
from .taping import is_fixed, record_tape
from .tracing import MOST_KINDS, kind_of

_MOST_VALUES = 16 * 768  # of a short text. Longer ones hardly wait for Python, and their tapes would take much memory.
_KNOWN_CODE = "transformers.", "torch.nn.", "optimum_obc."
Usual = Callable[[tuple[Any, ...], dict[str, Any]], Any]  # runs the block without a tape


class Tapes(threading.local):
    """A tape, or None, for each kind of call. Each thread has its own, since a tape works in its own memory."""

    def __init__(self) -> None:
        self._by_kind: dict[tuple[Any, ...], Tape | None] = {}
        self._met: deque[tuple[Any, ...]] = deque(maxlen=MOST_KINDS)  # a kind is taped once it comes again
        self._last_use: tuple[Any, Any] = None, None  # a tape, and a weak reference to the cache that it served

    def run(self, block: nn.Module, usual: Usual, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Run a block by a tape if it gets one new token or one short text, and as usual if not."""
        arguments, x = [*args, *kwargs.values()], args[0]
        cache = next(filter(parts_of, arguments), None)
        if x.ndim != 3 or not (len(x) == 1 and x.numel() <= _MOST_VALUES if cache is None else x.shape[1] == 1):
            return usual(args, kwargs)
        shapes = [value.shape for value in _flat(arguments) if is_fixed(value, x)]
        kind = torch.get_num_threads(), torch.is_inference_mode_enabled(), *kwargs, *map(kind_of, arguments), *shapes
        tape = self._by_kind.get(kind)
        if tape and self._holds(tape, block, cache):
            output = tape.run(arguments)
            return usual(args, kwargs) if output is None else output
        if not ((tape or self._is_due(kind, cache)) and _can_be_taped(block, cache)):
            return usual(args, kwargs)

        def run(values: list[Any]) -> Any:
            return usual(tuple(values[: len(args)]), dict(zip(kwargs, values[len(args) :], strict=True)))

        output, self._by_kind[kind] = record_tape(block, run, arguments)
        if len(self._by_kind) > MOST_KINDS:
            del self._by_kind[next(iter(self._by_kind))]
        return output

    def _is_due(self, kind: tuple[Any, ...], cache: Any) -> bool:
        """A short text saves too little to take the place of another's tape."""
        if kind in self._by_kind or (cache is None and len(self._by_kind) >= MOST_KINDS):
            return False
        was_met = kind in self._met
        self._met.append(kind)
        return was_met

    def _holds(self, tape: Tape, block: nn.Module, cache: Any) -> bool:
        if cache is not None and self._last_use[0] is tape and self._last_use[1]() is cache:
            return tape.holds_for(block, is_new_input=False)
        holds = tape.holds_for(block, is_new_input=True)
        self._last_use = (tape, weakref.ref(cache)) if holds and cache is not None else (None, None)
        return holds


def _can_be_taped(block: nn.Module, cache: Any) -> bool:
    """A cache must have been filled, which the first token does."""
    parts = parts_of(cache)
    if any(type(layer) is not DynamicLayer for part in parts for layer in part.layers):
        return False
    if parts and parts[0].get_seq_length() < 2:
        return False
    has_hooks = any(x._forward_hooks or x._forward_pre_hooks for x in block.modules() if x is not block)
    return has_known_code(block) and not has_hooks


def has_known_code(block: nn.Module) -> bool:
    """Return whether the modules in it do the same for all inputs of one shape. A user's own code may not."""
    for module in list(block.modules())[1:]:
        is_changed = "forward" in vars(module) or module.training
        if is_changed or not getattr(module, "original", type(module)).__module__.startswith(_KNOWN_CODE):
            return False
    return True


def _flat(arguments: list[Any]) -> list[Any]:
    return [part for value in arguments for part in (value if type(value) is tuple else (value,))]
