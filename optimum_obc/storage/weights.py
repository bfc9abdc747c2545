"""Where a run keeps the versions of a model's weights, so that the model may be larger than any memory."""

from collections import OrderedDict
from pathlib import Path

import torch
from torch import Tensor

from ..solvers.devices import free_bytes
from .spill import SpillCache

_MOST_ORIGINALS = 512 << 20  # bytes. They are read seldom, and only a block at a time.
_DEVICE_SHARE = 0.15  # of a GPU's free memory. Of 24 GB, that holds four blocks of an 8B model in both versions.


class WeightStore:
    """Weights rest on the host: in memory up to a limit, and past it in files that the system pages in as needed."""

    def __init__(self, memory: int | None = None, folder: Path | None = None) -> None:
        """Without `memory`, which is the run's, nothing goes to disk."""
        most = 1 << 62
        limits = (most, most) if memory is None else (min(memory // 8, _MOST_ORIGINALS), memory // 4)
        self.originals, self.results = (
            SpillCache(limit, folder and folder.with_name(f"{folder.name}-{name}"))
            for limit, name in zip(limits, ("weights", "results"), strict=True)
        )
        self._uploads: dict[torch.device, _Uploads] = {}

    def put_away(self, original: Tensor) -> Tensor:
        """Return a weight that has been replaced, on the host. One that is mapped from a file stays there."""
        is_mapped = original.is_cpu and not original.untyped_storage().resizable()
        return original if is_mapped else self.originals.settle(original)

    def keep(self, result: Tensor) -> Tensor:
        """Return a tensor that the model is to hold, on its own device."""
        return self.results.settle(result) if result.is_cpu else result

    def on_device(self, weight: Tensor, device: torch.device) -> Tensor:
        """Return a copy that the caller may only read. The latest ones stay on a GPU, since batch follows batch."""
        if device.type != "cuda" or weight.device == device:
            return weight.to(device)
        if device not in self._uploads:
            self._uploads[device] = _Uploads(device)
        return self._uploads[device].of(weight)

    def source_of(self, tensor: Tensor) -> Tensor | None:
        """Return the host's weight, if this is a view of its copy on a GPU."""
        address = tensor.untyped_storage().data_ptr()
        pairs = (pair for uploads in self._uploads.values() for pair in reversed(uploads.pairs.values()))
        return next((source for source, copy in pairs if copy.data_ptr() == address), None)

    def close(self) -> None:
        self._uploads.clear()
        self.originals.close()
        self.results.close()


class _Uploads:
    """Copies on one GPU. The least recently used one goes first, and the latest stays whatever its size."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._room = device, int(_DEVICE_SHARE * free_bytes(device))
        self.pairs: OrderedDict[object, tuple[Tensor, Tensor]] = OrderedDict()  # each holds its source's address

    def of(self, weight: Tensor) -> Tensor:
        key = weight.data_ptr(), weight.shape, weight.stride(), weight.dtype
        if key not in self.pairs:
            self._room -= weight.nbytes
            while self._room < 0 and self.pairs:
                self._room += self.pairs.popitem(last=False)[1][0].nbytes
            self.pairs[key] = weight, weight.to(self._device)
        self.pairs.move_to_end(key)
        return self.pairs[key][1]
