"""Recording one call of a module: the modules and the torch functions that it calls, with their arguments."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import nn
from torch.nn.modules import module as all_modules
from torch.overrides import TorchFunctionMode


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


def record(module: nn.Module, run: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """Call `run`, which is the module's forward. The hooks are global, since other threads may be using the module."""
    recorder = _Recorder(root := Call(module, args, kwargs))
    with (
        all_modules.register_module_forward_pre_hook(recorder.enter),
        all_modules.register_module_forward_hook(recorder.leave, with_kwargs=True, always_call=True),
        recorder,
    ):
        root.output = run(*args, **kwargs)
    return root


def is_watched() -> bool:
    """Return whether any hook wants to see every module's call."""
    hooks = *all_modules._global_forward_pre_hooks.values(), *all_modules._global_forward_hooks.values()
    return bool(hooks) and not all(isinstance(getattr(hook, "__self__", None), _Recorder) for hook in hooks)


class _Recorder(TorchFunctionMode):
    def __init__(self, root: Call) -> None:
        super().__init__()
        self._open, self._thread = [root], threading.get_ident()

    def enter(self, module: nn.Module, _: Any) -> None:
        if threading.get_ident() == self._thread:
            self._open[-1].inner.append(call := Call(module))
            self._open.append(call)

    def leave(self, module: nn.Module, args: tuple[Any, ...], *rest: Any) -> None:
        """After an error, torch passes no keywords."""
        if threading.get_ident() == self._thread:
            call = self._open.pop()
            call.args, call.kwargs, call.output = args, rest[0] if len(rest) > 1 else {}, rest[-1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        self._open[-1].inner.append(Call(func, args, kwargs or {}, output))
        return output
