"""The processes, memory and device that a run may use."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import torch

from ..distributed import ProcessGroup
from ..layers.kinds import Layer
from ..solvers.devices import solving_device
from ..storage.spill import SpillCache
from ..storage.weights import WeightStore

_MOST_ACTIVATIONS, _MOST_SHELVED = 1 << 30, 128 << 20  # bytes on the host. The system's file cache serves the rest.
_ACTIVATIONS_ON_A_GPU = 0.3  # of its free memory. The widest layer's solver needs about half.
_MEMBERSHIP, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For cgroups of versions 2 and 1: the file with the limit, and the line of the statistics with the memory in use.
_LIMIT_FILES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


@dataclass(frozen=True)
class Resources:
    processes: ProcessGroup
    cache: SpillCache  # for activations
    memory: int  # the bytes that the run may take, besides the model and the data
    device: torch.device | None = None  # where layers are solved, if not where their weights are
    shelf: SpillCache = field(default_factory=lambda: SpillCache(0))  # for what a later stage needs again
    weights: WeightStore = field(default_factory=WeightStore)

    @classmethod
    def sharing(
        cls, memory: int, processes: ProcessGroup, device: torch.device | None, spill: Path | None
    ) -> "Resources":
        """Share out the memory. What does not fit goes to folders whose names begin as that of `spill` does."""
        folders = [spill and spill.with_name(f"{spill.name}-{name}") for name in ("activations", "shelf")]
        cache = SpillCache(min(memory // 4, _MOST_ACTIVATIONS), folders[0], _ACTIVATIONS_ON_A_GPU)
        shelf = SpillCache(min(memory // 16, _MOST_SHELVED), folders[1])
        return cls(processes, cache, memory, device, shelf, WeightStore(memory, spill))

    def close(self) -> None:
        for store in (self.cache, self.shelf, self.weights):
            store.close()

    def device_for(self, layer: Layer) -> torch.device:
        return solving_device(self.device or layer.parameter.device)


def free_memory() -> int:
    """Return the bytes that the system, this process's control groups and its own limits leave."""
    free = [psutil.virtual_memory().available, *_free_in_control_groups()]
    process = psutil.Process()
    address_limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else 0
    if address_limit > 0:
        free.append(address_limit - process.memory_info().vms)
    return max(0, int(min(free)))


def _free_in_control_groups() -> Iterator[int]:
    """A container's limit is at the root, and a Slurm job's is on the way down to this process's own group."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controllers, path = line.split(":", 2)
        if controllers in _LIMIT_FILES:
            for group in (Path(path), *Path(path).parents):
                with suppress(OSError, ValueError):  # it has no limit, or is hidden from a container
                    yield _free_in(_CONTROL_GROUPS / controllers / group.relative_to("/"), *_LIMIT_FILES[controllers])


def _free_in(folder: Path, limit: str, in_use: str) -> int:
    """Files that the system has cached do not count as used, since it drops them to make room."""
    usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    return int((folder / limit).read_text()) - int(usage[in_use])
