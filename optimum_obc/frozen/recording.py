"""The one recorder. It tells a listener what this thread does during one call: torch's functions, and our launches.

Nothing is patched and no hook is set for that, so other threads and other models never notice a recording.
`call_tree.py` listens in order to make a plan, and `taping.py` in order to make a tape.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode

from .deferred import NEED_NO_VALUES, DeferredOutput
from .kernels.launch import Ready
from .recycling import Arena
from .scope import scope

Result = TypeVar("Result")


@dataclass
class Call:
    target: Any  # a module or a function
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    output: Any = None
    inner: list["Call"] = field(default_factory=list)

    @property
    def written(self) -> list[Any]:
        """The arguments that a torch function changes, by torch's rules for names."""
        name = getattr(self.target, "__name__", "")
        is_in_place = name.startswith(("__i", "__set")) or (name.endswith("_") and not name.endswith("__"))
        changed = self.args[:1] if is_in_place or self.kwargs.get("inplace") else ()
        return [x for x in (*changed, self.kwargs.get("out")) if x is not None]

    def walk(self) -> Iterator["Call"]:
        yield self
        for call in self.inner:
            yield from call.walk()


class Listener:
    arena: Arena | None = None  # from which the recorded call takes its memory

    def hear_function(self, call: Call) -> None:
        """One of torch's functions has returned."""

    def hear_launch(self, launch: Ready) -> None:
        """One of our kernels has run."""

    def attend(self, attention: Callable[..., Tensor | None], *arguments: Any) -> Tensor | None:
        """Run the attention of one new token."""
        return attention(*arguments)


def record(listener: Listener, run: Callable[[], Result]) -> Result:
    recorder = _Recorder(listener)
    try:
        scope.listener = listener
        with recorder:
            return run()
    finally:
        scope.listener = None
        if _get_current_function_mode() is recorder:  # Ctrl-C has struck as the `with` began or ended
            recorder.__exit__(None, None, None)


class _Recorder(TorchFunctionMode):
    def __init__(self, listener: Listener) -> None:
        super().__init__()
        self._listener = listener

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if scope.listener is not self._listener or (DeferredOutput in types and func in NEED_NO_VALUES):
            return func(*args, **kwargs)
        if DeferredOutput in types:  # what counts is what it does instead
            with self:
                return DeferredOutput.__torch_function__(func, types, args, kwargs)
        output = func(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            self._listener.hear_function(Call(func, args, kwargs, output))
        return output
