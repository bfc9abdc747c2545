"""The work directory: finished pieces of a run, each filed under a fingerprint of all it depends on."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from ..distributed import SINGLE_PROCESS, ProcessGroup
from ..errors import first_line, warn
from .atomic import staged

WORK_VERSION = 2  # the files are as in version 1, but their keys follow from other choices of samples


class Entry(NamedTuple):
    tensors: dict[str, Tensor]
    facts: dict[str, Any]


def fingerprint(items: Iterable[Any]) -> str:
    """Hash tensors by their bytes, and anything else by its `repr`."""
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, Tensor):
            digest.update(f"{item.dtype}{list(item.shape)}".encode())
            if item.numel():
                flat = item.detach().cpu().reshape(-1).clone(memory_format=torch.contiguous_format)
                digest.update(flat.view(torch.uint8).numpy().data)
        else:
            digest.update(repr(item).encode() + b"\0")
    return digest.hexdigest()[:32]


@dataclass(frozen=True)
class WorkStore:
    """Without a folder, nothing is kept. With several processes, rank 0 alone touches the disk."""

    folder: Path | None = None
    processes: ProcessGroup = SINGLE_PROCESS
    scope: str = ""
    version: int = WORK_VERSION
    found: set[str] = field(default_factory=set, compare=False)  # the scopes that were asked for and exist

    def has_files(self) -> bool:
        """Return whether the folder holds work in this version, of whichever run."""
        return self.folder is not None and self.processes.on_main(self._path.parent.is_dir)

    def under(self, *conditions: Any) -> "WorkStore":
        """Return the part of the store for work that depends on these conditions too."""
        return replace(self, scope=fingerprint([self.scope, *conditions]))

    def exists(self) -> bool:
        if self.folder is not None and self.processes.on_main(self._path.exists):
            self.found.add(self.scope)
            return True
        return False

    def read(self) -> Entry | None:
        return self.processes.on_main(self._read) if self.folder else None

    def write(self, entry: Entry) -> None:
        if self.folder:
            self.processes.on_main(lambda: self._write(entry))

    def read_or(self, compute: Callable[[], Entry]) -> Entry:
        """Return the entry, and compute and keep it if there is none yet."""
        if (entry := self.read()) is None:
            self.write(entry := compute())
        return entry

    @property
    def _path(self) -> Path:
        assert self.folder
        return self.folder / f"v{self.version}" / f"{self.scope}.safetensors"

    def _read(self) -> Entry | None:
        if not self._path.exists():
            return None
        try:
            with safe_open(self._path, "pt") as file:
                metadata, names = file.metadata(), file.keys()
                tensors = {name: file.get_tensor(name).clone() for name in names}
            if metadata["checksum"] != _checksum(tensors, metadata["facts"]):
                raise ValueError("it does not match its checksum")
            return Entry(tensors, json.loads(metadata["facts"]))
        except (OSError, SafetensorError, ValueError, KeyError, TypeError) as error:
            warn(f"{self._path} is damaged ({first_line(error)}), so that piece of work is done again.")
            return None

    def _write(self, entry: Entry) -> None:
        tensors = {name: tensor.cpu().contiguous() for name, tensor in entry.tensors.items()}
        facts = json.dumps(entry.facts)
        with staged(self._path.parent, "finished work") as stage:
            stage.may_destroy = lambda name: True  # the name is a fingerprint of our own
            save_file(tensors, stage.path / self._path.name, {"facts": facts, "checksum": _checksum(tensors, facts)})


def _checksum(tensors: dict[str, Tensor], facts: str) -> str:
    return fingerprint([facts, *(tensors[name] for name in sorted(tensors))])
