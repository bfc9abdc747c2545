"""The processes, memory and device that a run may use."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import torch

from ..distributed import ProcessGroup
from ..layers.kinds import Layer
from ..solvers.devices import solving_device
from ..storage.spill import SpillCache

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Resources:
    processes: ProcessGroup
    cache: SpillCache  # for activations
    memory: int  # the bytes that the run may take, besides the model and the data
    device: torch.device | None = None  # where layers are solved, if not where their weights are
    shelf: SpillCache = field(default_factory=lambda: SpillCache(0))  # for what a later stage needs again

    def device_for(self, layer: Layer) -> torch.device:
        return solving_device(self.device or layer.parameter.device)


def free_memory() -> int:
    """Return the bytes that the system, this process's container and its own limits leave."""
    free = [psutil.virtual_memory().available]
    process = psutil.Process()
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free.append(int(Path(limit).read_text()) - process.memory_info().rss)
    address_limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else 0
    if address_limit > 0:
        free.append(address_limit - process.memory_info().vms)
    return max(0, int(min(free)))
