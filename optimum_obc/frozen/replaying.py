"""What is kept of a module's recorded calls, for as long as their dependencies hold."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from transformers.cache_utils import DynamicLayer

from .caches import parts_of
from .dependencies import Dependencies
from .scope import scope
from .tapes import Tape
from .taping import is_fixed, record_tape
from .tracing import kind_of

MOST_KINDS = 16  # of calls, for which a module keeps what it has recorded
MOST_BYTES = 128 << 20  # that a thread's tapes of one module hold. ResNet-50 takes 17 MB for each image.
Usual = Callable[[tuple[Any, ...], dict[str, Any]], Any]  # runs the module without a tape


class Tapes(threading.local):
    """A tape, or None, for each kind of call. Each thread has its own, since a tape works in its own memory."""

    def __init__(self) -> None:
        self._by_kind: dict[tuple[Any, ...], Tape | None] = {}
        self._met: deque[tuple[Any, ...]] = deque(maxlen=MOST_KINDS)  # a kind is taped once it comes again

    def run(self, usual: Usual, args: tuple[Any, ...], kwargs: dict[str, Any], x: Tensor, cache: Any = None) -> Any:
        """Run a module on its main input `x`: by a tape if there is one, and otherwise as usual."""
        if scope.listener:  # a replay would not be heard
            return usual(args, kwargs)
        arguments = [*args, *kwargs.values()]
        flat = [part for value in arguments for part in (value if type(value) is tuple else (value,))]
        shapes = [value.shape for value in flat if is_fixed(value, x)]
        kind = torch.get_num_threads(), torch.is_inference_mode_enabled(), *kwargs, *map(kind_of, flat), *shapes
        if tape := self._by_kind.get(kind):
            output = tape.run(arguments)
            return usual(args, kwargs) if output is None else output
        if not self._is_due(kind, cache):
            return usual(args, kwargs)

        def run(values: list[Any]) -> Any:
            return usual(tuple(values[: len(args)]), dict(zip(kwargs, values[len(args) :], strict=True)))

        room = MOST_BYTES - sum(tape.size for tape in self._by_kind.values() if tape)
        output, self._by_kind[kind] = record_tape(run, arguments, x, room)
        if len(self._by_kind) > MOST_KINDS:
            del self._by_kind[next(iter(self._by_kind))]
        return output

    def _is_due(self, kind: tuple[Any, ...], cache: Any) -> bool:
        """Return whether to record this call now.

        Only a step of generation, with a filled cache, may evict another tape.
        """
        if kind in self._by_kind or (cache is None and len(self._by_kind) >= MOST_KINDS):
            return False
        was_met, parts = kind in self._met, parts_of(cache)
        self._met.append(kind)
        if any(type(layer) is not DynamicLayer for part in parts for layer in part.layers):
            return False
        return was_met and not (parts and parts[0].get_seq_length() < 2)


class Recorded:
    """All that was recorded under one state of a module."""

    def __init__(self, module: nn.Module) -> None:
        self.dependencies, self.tapes = Dependencies(module), Tapes()
        self.by_kind: dict[Any, Any] = {}  # what threads can share, such as plans


class Recordings:
    """The recordings that one module keeps. A copy of the model starts without any."""

    _recorded: Recorded | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Recordings, ()

    def of(self, module: nn.Module) -> Recorded | None:
        """Return what this call may replay and add to, or nothing if it has to run as it is written.

        The first call after a change does, so that a module which changes in every call is not recorded in every call.
        """
        recorded = self._recorded
        if recorded is None:
            recorded = self._recorded = Recorded(module)
        elif not recorded.dependencies.hold_for(module):
            self._recorded = Recorded(module)
            return None
        return recorded if recorded.dependencies.can_be_watched and not recorded.dependencies.is_looked_at() else None
