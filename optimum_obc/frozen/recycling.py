"""Memory for tensors that are soon dropped. Getting fresh pages takes as long as a thin layer does."""

import math
import threading
import weakref
from collections import deque
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from .kernels.language import VECTOR
from .weight import memory_of

_LEAST_BYTES, _MOST_BYTES = 1 << 17, 1 << 25  # the allocator serves smaller ones well, and larger ones are not kept
_KEPT = 3  # free buffers of each size, which is a power of two
_free: dict[int, deque[np.ndarray]] = {}


class Arena:
    """Memory that belongs to one tape. Tensors that are never needed at the same time share it."""

    def __init__(self) -> None:
        self._buffers: dict[int, np.ndarray] = {}  # by their addresses
        self._free: list[np.ndarray] = []

    @property
    def size(self) -> int:
        return sum(map(len, self._buffers.values()))

    def lending(self) -> AbstractContextManager[Any]:
        """Serve all of this thread's `recycled` tensors for a while."""
        return patch.object(_lender, "arena", self)

    def holds(self, value: Any) -> bool:
        return type(value) is Tensor and memory_of(value) in self._buffers

    def lend(self, size: int) -> Tensor:
        """Take the smallest free buffer that is large enough, or else a new one."""
        self._free.sort(key=len)
        place = next((place for place, memory in enumerate(self._free) if len(memory) >= size), None)
        memory = _aligned(size) if place is None else self._free.pop(place)
        self._buffers[memory.ctypes.data] = memory
        return _lent(memory, size, self._free)


class _Lender(threading.local):
    arena: Arena | None = None


_lender = _Lender()


def recycled(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Return an empty tensor, whose memory is used again once all its views are gone."""
    size = math.prod(shape) * dtype.itemsize
    if _lender.arena and size:
        return _lender.arena.lend(size).view(dtype).view(shape)
    if not _LEAST_BYTES <= size <= _MOST_BYTES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    room = 1 << (size - 1).bit_length()
    free = _free.setdefault(room, deque(maxlen=_KEPT))
    try:
        memory = free.pop()
    except IndexError:
        memory = _aligned(room)
    return _lent(memory, size, free).view(dtype).view(shape)


def _aligned(size: int) -> np.ndarray:
    whole = np.empty(size + VECTOR, np.uint8)
    return whole[-whole.ctypes.data % VECTOR :][:size]


def _lent(memory: np.ndarray, size: int, free: list[np.ndarray] | deque[np.ndarray]) -> Tensor:
    lent = memory[:size]
    weakref.finalize(lent, free.append, memory)
    return torch.from_numpy(lent)
