"""A kernel's arguments, as its signature declares them.

    @jit
    def scale(
        kernel: Kernel,
        form: Form,
        x: Annotated[Value, floats("tokens * columns")],         # a tensor, which the kernel sees as its address
        gains: Annotated[Value | None, floats("columns")],       # None has a compiled version of its own
        tokens: Value,                                           # an integer
        columns: Value,
        *,
        in_place: bool,                                          # a constant, with a version for each value
    ) -> None: ...

    scale(threads, x=x, gains=None, tokens=3, columns=768, in_place=True)

A size is an expression in the other arguments, and in the names of the module that declares it. Arguments that
kernels share are the fields of a `NamedTuple`. The kernel gets them as one, and the caller passes each by its name.
"""

import ctypes
import inspect
import struct
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import torch
from torch import Tensor

from ...errors import OBCError
from .language import F32, I32, VECTOR, Kernel, Value

_own = threading.local()


@dataclass(frozen=True)
class Kind:
    """How one argument gets to the kernel, as 64-bit numbers."""

    size: str = "None"

    def numbers(self, value: Any, size: Any, threads: int) -> Sequence[int] | None:
        """Return nothing if the value does not fit."""
        raise NotImplementedError

    def read(self, kernel: Kernel, numbers: Iterator[Value]) -> Any:
        return next(numbers)


@dataclass(frozen=True)
class Contiguous(Kind):
    """A tensor of so many elements."""

    dtype: torch.dtype = torch.float32

    def numbers(self, value: Tensor, size: int, threads: int) -> Sequence[int] | None:
        if value.dtype is self.dtype and value.is_cpu and value.numel() == size and value.is_contiguous():
            return (address,) if (address := value.data_ptr()) or not size else None
        return None


floats, words, octets = (partial(Contiguous, dtype=dtype) for dtype in (torch.float32, torch.int32, torch.uint8))


class Strided(NamedTuple):
    """What a kernel sees of `StridedFloats`."""

    start: Value
    strides: list[Value]  # in bytes, of all but the last axis


class StridedFloats(Kind):
    """A tensor of this shape, which need be contiguous only along its last axis."""

    def numbers(self, value: Tensor, size: tuple[int, ...], threads: int) -> Sequence[int] | None:
        if value.dtype is torch.float32 and value.is_cpu and value.shape == size and value.stride(-1) == 1:
            return (address, *(4 * step for step in value.stride()[:-1])) if (address := value.data_ptr()) else None
        return None

    def read(self, kernel: Kernel, numbers: Iterator[Value]) -> Strided:
        return Strided(next(numbers), [next(numbers) for _ in range(self.size.count(","))])


class Float(Kind):
    def numbers(self, value: float, size: None, threads: int) -> Sequence[int]:
        return struct.unpack("i", struct.pack("f", value))

    def read(self, kernel: Kernel, numbers: Iterator[Value]) -> Value:
        return next(numbers).cast("trunc", I32).cast("bitcast", F32)


class Scratch(Kind):
    """So many bytes for each thread. The caller does not pass them, and the next launch reuses them."""

    def numbers(self, value: None, size: int, threads: int) -> Sequence[int]:
        if len(getattr(_own, "scratch", ())) < threads * size + VECTOR:
            _own.scratch = ctypes.create_string_buffer(threads * size + VECTOR)
        return ctypes.addressof(_own.scratch) + VECTOR - 1 & -VECTOR, size

    def read(self, kernel: Kernel, numbers: Iterator[Value]) -> Value:
        return next(numbers) + kernel.thread_number() * next(numbers)


class Signature:
    def __init__(self, write: Callable[..., None]) -> None:
        parameters = list(inspect.signature(write).parameters.values())[2:]
        self._name, self._globals = write.__name__, dict(write.__globals__)
        self._constants = [x.name for x in parameters if x.kind is x.KEYWORD_ONLY]
        self._declared = {x.name: x.annotation for x in parameters if x.kind is not x.KEYWORD_ONLY}

        flat: dict[str, Any] = {}
        for name, hint in self._declared.items():
            if _is_group(hint):
                flat |= hint.__annotations__
                self._globals |= vars(sys.modules[hint.__module__])
            else:
                flat[name] = hint
        self._integers = [name for name, hint in flat.items() if hint is Value]
        self._kinds: dict[str, Kind] = {x: get_args(hint)[1] for x, hint in flat.items() if hint is not Value}
        self._optional = [name for name in self._kinds if type(None) in get_args(get_args(flat[name])[0])]
        self._names = {*self._constants, *(name for name in flat if not isinstance(self._kinds.get(name), Scratch))}
        self._get_integers = itemgetter(*self._integers)
        self._sizes = compile(f"[{', '.join(f'({x.size})' for x in self._kinds.values())}]", self._name, "eval")

    def bind(self, arguments: Mapping[str, Any], threads: int) -> tuple[tuple[Any, ...], list[int]]:
        """Check a launch's arguments. Return the version that it needs, and the numbers to pass."""
        if arguments.keys() != self._names:
            raise TypeError(f"{self._name} lacks, or does not take, {sorted(arguments.keys() ^ self._names)}.")
        version, numbers = [arguments[name] for name in self._constants], [*self._get_integers(arguments)]
        for (name, kind), size in zip(self._kinds.items(), eval(self._sizes, self._globals, arguments), strict=True):
            value = arguments.get(name)
            if value is None and name in self._optional:
                version.append(name)
            elif (own := kind.numbers(value, size, threads)) is not None:
                numbers += own
            else:
                raise self._refusal(name, value, size)
        return tuple(version), numbers

    def read(self, kernel: Kernel, version: tuple[Any, ...]) -> dict[str, Any]:
        """Return the arguments as the kernel sees them. A version is its constants, then the names that are None."""
        numbers, absent = kernel.numbers(), version[len(self._constants) :]
        values: dict[str, Any] = {name: next(numbers) for name in self._integers}
        values |= {name: None if name in absent else kind.read(kernel, numbers) for name, kind in self._kinds.items()}
        for name, hint in self._declared.items():
            if _is_group(hint):
                values[name] = hint(*map(values.pop, hint._fields))
        return values | dict(zip(self._constants, version, strict=False))

    def _refusal(self, name: str, value: Any, size: Any) -> OBCError:
        found = f"{value.dtype} on {value.device}, with the shape {list(value.shape)} and the strides {value.stride()}"
        return OBCError(
            f"The kernel {self._name} needs its {name} as {self._kinds[name]}, here {size}, on the CPU. "
            f"It got {found}. If a frozen layer's buffers have been replaced, load the model again."
        )


def _is_group(hint: Any) -> bool:
    return get_origin(hint) is not Annotated and hint is not Value
