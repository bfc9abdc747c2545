"""The code that a module's `forward` can reach: its methods, the functions that those name, and so on."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn
from transformers import AttentionInterface

_LIBRARIES = {
    *"transformers torch optimum_obc kernels huggingface_hub safetensors numpy packaging".split(),
    *sys.stdlib_module_names,
}
_LIBRARIES -= {"unittest"}
# The packages whose calls are followed. Other libraries are trusted not to change.
_FOLLOWED = "transformers.", "torch.nn.modules."


def is_library_code(value: Any) -> bool:
    """Return whether a value is no callable, or one that a library defines. A user's own may depend on anything."""
    if isinstance(value, partial | MethodType):
        return is_library_code(value.func if isinstance(value, partial) else value.__func__)
    return not callable(value) or _home_of(value).partition(".")[0] in _LIBRARIES


def _home_of(value: Any) -> str:
    """A wrapper takes the `__module__` of what it wraps, so a function is known by its globals."""
    if isinstance(value, FunctionType):
        return str(value.__globals__.get("__name__"))
    return str((value if isinstance(value, type) else type(value)).__module__)


class Code:
    """Every name that the code of some classes looks up, with what it means now."""

    def __init__(self) -> None:
        self.bindings: dict[tuple[Any, str], Any] = {}  # by the class, Python module or function that has the name
        self.registries: list[Any] = []  # in which it looks functions up by a key
        self._wrapped: list[FunctionType] = []
        self._followed: set[tuple[FunctionType, type | None]] = set()

    @property
    def is_from_libraries(self) -> bool:
        return all(map(is_library_code, [*self.bindings.values(), *self._wrapped]))

    def add_class(self, kind: type[nn.Module]) -> None:
        self.bindings[kind, "forward"] = kind.forward
        self.bindings[kind, "__call__"] = kind.__call__
        self.add_function(kind.forward, kind)

    def add_function(self, function: Any, kind: type | None = None) -> None:
        """`kind` is the class whose method it is."""
        if isinstance(function, nn.Module):  # transformers makes one of a function that a kernel may replace
            function, kind = type(function).forward, type(function)
        if not isinstance(function, FunctionType) or (function, kind) in self._followed:
            return
        self._followed.add((function, kind))
        for wrapped in _enclosed_by(function):
            if isinstance(wrapped, FunctionType):  # as a decorator's is
                self._wrapped.append(wrapped)
                self.add_function(wrapped, kind)
        if not _home_of(function).startswith(_FOLLOWED):
            return
        self.bindings[function, "__code__"] = function.__code__
        names = tuple(name for name in dict.fromkeys(_names_in(function.__code__)) if not name.startswith("__"))
        for name in names:
            self._bind(sys.modules.get(_home_of(function)), name, None, names)
            self._bind(Tensor, name, None, ())
            for base in () if kind is None else kind.__mro__ if "super" in names else [kind]:
                if name == "forward" or getattr(base, name, None) is not getattr(nn.Module, name, None):
                    self._bind(base, name, kind, ())

    def _bind(self, owner: Any, name: str, kind: type | None, names: tuple[str, ...]) -> None:
        """`names` are those that may be looked up in turn, if this one is a Python module's."""
        if not (name in vars(owner) if isinstance(owner, ModuleType) else hasattr(owner, name)):
            return
        value = getattr(owner, name, None)
        is_plain = callable(value) or isinstance(owner, ModuleType) or isinstance(value, bool | int | float | str)
        if not is_plain or value is not getattr(owner, name, None):  # as a class method is not
            return
        self.bindings[owner, name] = value
        if isinstance(value, AttentionInterface):
            self.registries.append(value)
            self.add_function(value["sdpa"])
        elif isinstance(value, ModuleType):
            for inner in names:
                self._bind(value, inner, None, tuple(x for x in names if x != inner))
        else:
            self.add_function(value, kind)


def _enclosed_by(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it is empty
            yield cell.cell_contents


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
