"""Memory for tensors that are soon dropped. Getting fresh pages takes as long as a thin layer does."""

import math
import weakref
from collections import deque

import numpy as np
import torch
from torch import Tensor

from .kernels.language import VECTOR

_LEAST_BYTES, _MOST_BYTES = 1 << 17, 1 << 25  # the allocator serves smaller ones well, and larger ones are not kept
_KEPT = 3  # free buffers of each size, which is a power of two
_free: dict[int, deque[np.ndarray]] = {}


def recycled(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Return an empty tensor, whose memory is used again once all its views are gone."""
    size = math.prod(shape) * dtype.itemsize
    if not _LEAST_BYTES <= size <= _MOST_BYTES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    room = 1 << (size - 1).bit_length()
    free = _free.setdefault(room, deque(maxlen=_KEPT))
    try:
        memory = free.pop()
    except IndexError:
        whole = np.empty(room + VECTOR, np.uint8)
        memory = whole[-whole.ctypes.data % VECTOR :]
    lent = memory[:size]
    weakref.finalize(lent, free.append, memory)
    return torch.from_numpy(lent).view(dtype).view(shape)
