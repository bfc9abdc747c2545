"""Memory for tensors that are soon dropped. Getting fresh pages takes as long as a thin layer does."""

import math
import weakref
from collections import deque
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .kernels.language import VECTOR
from .scope import scope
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

    def holds(self, value: Any) -> bool:
        return type(value) is Tensor and memory_of(value) in self._buffers

    def lend(self, size: int) -> Tensor:
        """Take the smallest free buffer that is large enough, or else a new one."""
        self._free.sort(key=len)
        place = next((place for place, memory in enumerate(self._free) if len(memory) >= size), None)
        memory = _aligned(size) if place is None else self._free.pop(place)
        self._buffers[memory.ctypes.data] = memory
        return _lent(memory, size, self._free)


def new_output(shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> Tensor:
    """Return a tensor for a kernel's output. Within a plan it is soon dropped, so its memory is used again."""
    return torch.empty(shape, dtype=dtype, device="cpu") if scope.made is None else recycled(shape, dtype)


def recycled(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Return an empty tensor, whose memory is used again once all its views are gone."""
    size = math.prod(shape) * dtype.itemsize
    if scope.listener and scope.listener.arena and size:
        return scope.listener.arena.lend(size).view(dtype).view(shape)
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
