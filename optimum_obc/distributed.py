"""The processes that share a run. A single process does no communication."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .errors import OBCError, first_line

T = TypeVar("T")
# The timeout is long, since rank 0 may upload for hours. A process that dies is noticed at once all the same, since its
# connection closes.
_PATIENCE = timedelta(days=7)


@dataclass(frozen=True)
class ProcessGroup:
    rank: int = 0
    size: int = 1

    @classmethod
    def launched(cls) -> "ProcessGroup":
        """Join the processes that `torchrun` or `accelerate launch` started, if any."""
        expected = int(os.environ.get("WORLD_SIZE", "1"))
        if expected > 1 and not dist.is_initialized():
            _join(expected)
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        return cls()

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def share_of(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.rank :: self.size]

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.to("cpu", copy=True).contiguous()
        with _communicating() as group:
            dist.all_reduce(total, group=group)
        return total.to(tensor.device)

    def gather(self, item: T) -> list[T]:
        """Return every process's item, in the order of their ranks."""
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        with _communicating() as group:
            dist.all_gather_object(items, item, group=group)
        return items

    def cat(self, tensor: Tensor, dim: int = 0) -> Tensor:
        if self.size == 1:
            return tensor
        return torch.cat(self.gather(tensor.cpu().clone()), dim).to(tensor.device)

    def part(self, tensor: Tensor, dim: int = 0) -> Tensor:
        """Return this process's slice: the inverse of `cat`."""
        return tensor.tensor_split(self.size, dim)[self.rank]

    def on_main(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 alone. Everyone gets its result, or its `OBCError`."""
        if self.size == 1:
            return work()
        try:
            mine: Any = work() if self.is_main else None
        except OBCError as error:
            mine = error
        result = self.gather(mine)[0]
        if isinstance(result, OBCError):
            raise result
        return result


SINGLE_PROCESS = ProcessGroup()


def _join(expected: int) -> None:
    from accelerate import PartialState

    on_this_machine = int(os.environ.get("LOCAL_WORLD_SIZE", expected))
    if 0 < torch.cuda.device_count() < on_this_machine:  # NCCL refuses two ranks on one GPU
        dist.init_process_group("gloo")
    else:
        PartialState(cpu=not torch.cuda.is_available())
    if not dist.is_initialized() or dist.get_world_size() != expected:
        raise OBCError(
            f"{expected} processes were launched, but they did not find each other. "
            "On CPUs, create accelerate's state as PartialState(cpu=True), or not at all."
        )


@cache
def _own_group(world: Any) -> Any:
    """Return a group of our own, over Gloo, which works wherever the models are and whatever the caller set up."""
    return dist.new_group(backend="gloo", timeout=_PATIENCE)


@contextmanager
def _communicating() -> Iterator[Any]:
    try:
        yield _own_group(dist.group.WORLD)
    except RuntimeError as error:
        raise OBCError(
            f"Another process of this run stopped ({first_line(error)}). Launch again with the same work_dir to resume."
        ) from error
