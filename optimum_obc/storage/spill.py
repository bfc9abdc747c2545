"""Tensors put aside for later: in the host's memory up to a limit, and on disk past it."""

import itertools
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from ..errors import OBCError, first_line


class SpillCache:
    def __init__(self, limit: int, folder: Path | None = None) -> None:
        """Spills go to `folder`, or to a temporary one. What an earlier run left there is cleared."""
        self.limit, self.held = limit, 0
        self._folder, self._names = folder, itertools.count()
        self.close()

    def put(self, tensor: Tensor, copy: bool = False) -> "CachedTensor":
        """Keep a tensor for later. Nothing may write to it afterwards, unless it is kept as a `copy`."""
        if self.held + tensor.nbytes <= self.limit or not tensor.numel():
            item = CachedTensor(tensor.to("cpu", copy=copy), tensor.device)
            self.held += tensor.nbytes
            weakref.finalize(item, self._release, tensor.nbytes)
            return item
        return _SpilledTensor(tensor, self._new_path())

    def close(self) -> None:
        if self._folder and self._folder.is_dir():
            with suppress(OSError):
                for path in self._folder.iterdir():
                    if path.name.isdecimal():  # as all spills are named
                        path.unlink(missing_ok=True)
                self._folder.rmdir()

    def _release(self, size: int) -> None:
        self.held -= size

    def _new_path(self) -> Path:
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix="optimum-obc-"))
        return self._folder / str(next(self._names))


class CachedTensor:
    """It comes back on the device that it came from."""

    def __init__(self, tensor: Tensor, device: torch.device | None = None) -> None:
        self._tensor, self._device = tensor, device or tensor.device

    def view(self) -> Tensor:
        """Return the tensor, which the caller may only read."""
        return self._tensor.to(self._device)

    def copy(self) -> Tensor:
        return self._tensor.to(self._device, copy=True)

    def take(self) -> Tensor:
        """Return the tensor for the caller to keep, even after the cache is closed."""
        return self.view()


class _SpilledTensor(CachedTensor):
    """Mapped afresh for each use, and privately, so that writes never reach the file."""

    def __init__(self, tensor: Tensor, path: Path) -> None:
        self._path, self._device, self._tensor = path, tensor.device, torch.empty_like(tensor, device="meta")
        flat = torch.empty_like(tensor, device="cpu").copy_(tensor).as_strided((tensor.numel(),), (1,))
        weakref.finalize(self, path.unlink, missing_ok=True)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            flat.view(torch.uint8).numpy().tofile(path)
        except OSError as error:
            raise OBCError(
                f"Cannot spill to {path.parent} ({first_line(error)}). "
                "Free some disk space, put work_dir on a larger disk, or calibrate on fewer samples."
            ) from error

    def view(self) -> Tensor:
        like = self._tensor
        flat = torch.from_file(str(self._path), shared=False, size=like.numel(), dtype=like.dtype)
        return flat.as_strided(like.shape, like.stride()).to(self._device)

    def copy(self) -> Tensor:
        return self.view()

    def take(self) -> Tensor:
        return self.view().clone()
