"""A kernel's arguments, as its signature declares them.

    @jit
    def scale(
        kernel: Kernel,
        form: Form,
        x: Annotated[Value, floats("tokens * columns")],         # a tensor, which the kernel sees as its address
        gains: Annotated[Value | None, floats("columns")],       # None has a compiled version of its own
        bias: Annotated[Value, OrNone("columns")],         # None is the address 0, in the same version
        tokens: Value,                                           # an integer
        columns: Value,
        *,
        in_place: bool,                                          # a constant, with a version for each value
    ) -> None: ...

    scale(threads, x=x, gains=None, bias=None, tokens=3, columns=768, in_place=True)

A size is an expression in the other arguments, and in the names of the module that declares it. Arguments that
kernels share are the fields of a `NamedTuple`. The kernel gets them as one, and the caller passes each by its name.
"""

import ctypes
import inspect
import struct
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import torch
from torch import Tensor

from ...errors import OBCError
from .language import COUNTERS, F32, I32, VECTOR, WORD, Kernel, Value

_own = threading.local()


@dataclass(frozen=True)
class Kind:
    """How one argument gets to the kernel, as 64-bit numbers."""

    size: str = "None"

    def numbers(self, value: Any, size: Any, threads: int) -> Sequence[int] | None:
        """Return nothing if the value does not fit."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """How many numbers it takes."""
        return 1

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


class OrNone(Contiguous):
    def numbers(self, value: Tensor | None, size: int, threads: int) -> Sequence[int] | None:
        return (0,) if value is None else super().numbers(value, size, threads)


class Strided(NamedTuple):
    """What a kernel sees of `StridedFloats`."""

    start: Value
    strides: list[Value]  # in bytes, of all but the last axis


class StridedFloats(Kind):
    """A tensor of this shape, which need be contiguous only along its last axis. None is the address 0."""

    def numbers(self, value: Tensor | None, size: tuple[int, ...], threads: int) -> Sequence[int] | None:
        if value is None:
            return [0] * len(size)
        if value.dtype is torch.float32 and value.is_cpu and value.shape == size:
            address, (*strides, last) = value.data_ptr(), value.stride()
            return (address, *strides) if address and (last == 1 or size[-1] == 1) else None
        return None

    @property
    def width(self) -> int:
        return 1 + self.size.count(",")

    def read(self, kernel: Kernel, numbers: Iterator[Value]) -> Strided:
        return Strided(next(numbers), [next(numbers) * WORD for _ in range(self.width - 1)])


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

    @property
    def width(self) -> int:
        return 2

    def read(self, kernel: Kernel, numbers: Iterator[Value]) -> Value:
        return next(numbers) + kernel.thread_number() * next(numbers)


def scratch_in_use() -> Any:
    return getattr(_own, "scratch", None)


class Signature:
    """Each argument has its own places in a block of numbers. `Filler` checks some arguments and puts them there."""

    def __init__(self, write: Callable[..., None]) -> None:
        parameters = list(inspect.signature(write).parameters.values())[2:]
        self.name, self.globals = write.__name__, dict(write.__globals__)
        self.constants = [x.name for x in parameters if x.kind is x.KEYWORD_ONLY]
        self._declared = {x.name: x.annotation for x in parameters if x.kind is not x.KEYWORD_ONLY}

        flat: dict[str, Any] = {}
        for name, hint in self._declared.items():
            if _is_group(hint):
                flat |= hint.__annotations__
                self.globals |= vars(sys.modules[hint.__module__])
            else:
                flat[name] = hint
        self.integers = [name for name, hint in flat.items() if hint is Value]
        self.kinds: dict[str, Kind] = {x: get_args(hint)[1] for x, hint in flat.items() if hint is not Value}
        self.optional = [name for name in self.kinds if type(None) in get_args(get_args(flat[name])[0])]
        self.scratch = {name for name, kind in self.kinds.items() if isinstance(kind, Scratch)}
        self.places: dict[str, slice] = {}
        self.size = COUNTERS
        for name, width in [*((x, 1) for x in self.integers), *((x, kind.width) for x, kind in self.kinds.items())]:
            self.places[name], self.size = slice(self.size, self.size + width), self.size + width
        self.fillers = cache(self._fillers)

    def _fillers(self, given: tuple[str, ...]) -> tuple["Filler", "Filler"]:
        """Return one for the arguments that are given now, and one for the others, which come with each launch."""
        known = {*self.constants, *self.places} - self.scratch
        if wrong := {*given} - known or {*self.constants, *self.optional} - {*given}:
            raise TypeError(f"{self.name} lacks, or does not take, {sorted(wrong)}.")
        return Filler(self, given), Filler(self, self.places.keys() - given)

    def version(self, arguments: dict[str, Any]) -> tuple[Any, ...]:
        """A version is its constants, and then the names that are None."""
        return *(arguments[name] for name in self.constants), *(x for x in self.optional if arguments[x] is None)

    def read(self, kernel: Kernel, version: tuple[Any, ...]) -> dict[str, Any]:
        """Return the arguments as the kernel sees them."""
        numbers = kernel.numbers()
        values: dict[str, Any] = {name: next(numbers) for name in self.integers}
        values |= {name: kind.read(kernel, numbers) for name, kind in self.kinds.items()}
        values |= dict.fromkeys(version[len(self.constants) :])
        for name, hint in self._declared.items():
            if _is_group(hint):
                values[name] = hint(*map(values.pop, hint._fields))
        return values | dict(zip(self.constants, version, strict=False))


class Filler:
    def __init__(self, signature: Signature, names: Collection[str]) -> None:
        self.names, self._signature = set(names) - signature.scratch, signature
        self._integers = [(name, signature.places[name].start) for name in signature.integers if name in names]
        self._others = [(name, signature.places[name], kind) for name, kind in signature.kinds.items() if name in names]
        self._sizes = compile(f"[{', '.join(f'({kind.size})' for *_, kind in self._others)}]", signature.name, "eval")

    def fill(self, block: list[int], arguments: dict[str, Any], threads: int) -> None:
        for name, index in self._integers:
            block[index] = arguments[name]
        sizes = eval(self._sizes, self._signature.globals, arguments)
        for (name, place, kind), size in zip(self._others, sizes):  # noqa: B905
            value: Any = arguments.get(name)
            if value is None and name in self._signature.optional:
                continue
            numbers = kind.numbers(value, size, threads)
            if numbers is None:
                raise self._refusal(name, kind, value, size)
            block[place] = numbers

    def _refusal(self, name: str, kind: Kind, value: Tensor, size: Any) -> OBCError:
        found = f"{value.dtype} on {value.device}, with the shape {list(value.shape)} and the strides {value.stride()}"
        return OBCError(
            f"The kernel {self._signature.name} needs its {name} as {kind}, here {size}, on the CPU. "
            f"It got {found}. If a frozen layer's buffers have been replaced, load the model again."
        )


def _is_group(hint: Any) -> bool:
    return get_origin(hint) is not Annotated and hint is not Value
