"""Tensors put aside for later: on their GPU while that has room, then in the host's memory, and then on disk."""

import ctypes
import itertools
import platform
import tempfile
import weakref
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from ..errors import OBCError, first_line
from ..solvers.devices import HOST, free_bytes

T = TypeVar("T")
_TRIM_EVERY = 8 << 20  # spilled bytes. Writing that many takes longer than a trim.


class SpillCache:
    def __init__(self, limit: int, folder: Path | None = None, device_share: float = 0.0) -> None:
        """`limit` is for the host. On a GPU it may fill `device_share` of what is free when it is first used there.

        Spills go to `folder`, or to a temporary one. What an earlier run left there is cleared.
        """
        self.limit, self._device_share, self._limits = limit, device_share, {HOST: limit}
        self._folder, self._names, self._held = folder, itertools.count(), Counter[torch.device]()
        self._untrimmed = 0
        self.close()

    @property
    def held(self) -> int:
        """The bytes in the host's memory."""
        return self._held[HOST]

    def put(self, tensor: Tensor, copy: bool = False) -> "CachedTensor":
        """Keep a tensor for later, with its strides. Nothing may write to it afterwards, unless it is a `copy`."""
        memory = _memory_under(tensor)
        for place in (tensor.device, HOST):
            if self._has_room(place, memory.nbytes):
                # From CUDA this goes to pinned memory while the GPU works on. Only that GPU reads it again.
                kept = memory.to(place, non_blocking=tensor.is_cuda, copy=copy)
                return self._counted(CachedTensor(kept, tensor), place, memory.nbytes)
        return _SpilledTensor(self._written(memory), tensor)

    def settle(self, tensor: Tensor) -> Tensor:
        """Return a tensor's values on the host, for good. Past the limit, their memory is a file that has no name."""
        memory = _memory_under(tensor)
        if self._has_room(HOST, memory.nbytes):
            tensor = tensor.cpu()
            self._counted(tensor.untyped_storage(), HOST, memory.nbytes)
            return tensor
        path = self._written(memory)
        mapped = _mapped(path, tensor.dtype)
        with suppress(PermissionError):  # Windows keeps a file while it is mapped
            path.unlink()
        return mapped.as_strided(tensor.shape, tensor.stride())

    def close(self) -> None:
        if self._folder and self._folder.is_dir():
            with suppress(OSError):
                for path in self._folder.iterdir():
                    if path.name.isdecimal():  # as all spills are named
                        path.unlink(missing_ok=True)
                self._folder.rmdir()

    def _has_room(self, place: torch.device, size: int) -> bool:
        if place not in self._limits:
            self._limits[place] = int(self._device_share * free_bytes(place)) if place.type == "cuda" else 0
        return not size or self._held[place] + size <= self._limits[place]

    def _counted(self, owner: T, place: torch.device, size: int) -> T:
        self._held[place] += size
        weakref.finalize(owner, self._held.subtract, {place: size})
        return owner

    def _written(self, memory: Tensor) -> Path:
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix="optimum-obc-"))
        path = self._folder / str(next(self._names))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            memory.cpu().view(torch.uint8).numpy().tofile(path)
        except OSError as error:
            raise OBCError(
                f"Cannot spill to {path.parent} ({first_line(error)}). "
                "Free some disk space, put work_dir on a larger disk, or calibrate on fewer samples."
            ) from error
        self._untrimmed += memory.nbytes
        if self._untrimmed >= _TRIM_EVERY:
            self._untrimmed = 0
            _trim_heap()
        return path


class CachedTensor:
    """It comes back on its device, and with its strides, on whose alignment attention's kernels rely."""

    def __init__(self, memory: Tensor, like: Tensor) -> None:
        self._memory, self._device, self._layout = memory, like.device, (like.shape, like.stride())

    def view(self) -> Tensor:
        """Return the tensor, which the caller may only read."""
        return self._fetched(copy=False)

    def copy(self) -> Tensor:
        return self._fetched(copy=True)

    def _fetched(self, copy: bool) -> Tensor:
        return self._memory.to(self._device, non_blocking=self._device.type == "cuda", copy=copy).as_strided(
            *self._layout
        )


class _SpilledTensor(CachedTensor):
    """Mapped afresh for each use."""

    def __init__(self, path: Path, like: Tensor) -> None:
        super().__init__(torch.empty(0, dtype=like.dtype, device=HOST), like)
        self._path = path
        weakref.finalize(self, path.unlink, missing_ok=True)

    def _fetched(self, copy: bool) -> Tensor:
        return _mapped(self._path, self._memory.dtype).to(self._device).as_strided(*self._layout)


def _memory_under(tensor: Tensor) -> Tensor:
    """Return all that lies between a tensor's first value and its last, as a flat view."""
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.as_strided((last + 1 if tensor.numel() else 0,), (1,))


def _mapped(path: Path, dtype: torch.dtype) -> Tensor:
    """The mapping is private, so writes never reach the file."""
    return torch.from_file(str(path), shared=False, size=path.stat().st_size // dtype.itemsize, dtype=dtype)


def _trim_heap() -> None:
    """Hand freed memory back to the system. glibc keeps it, so that a spill alone would not shrink the process."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
