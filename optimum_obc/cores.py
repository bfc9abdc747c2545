"""How many cores other programs leave to this one.

The threads of a team wait for each other at the end of every operation. If one of them shares its core with another
program, that wait lasts a time slice of the scheduler, which is a hundred times as long as a small kernel takes.
"""

import math
import os
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import psutil
import torch

Result = TypeVar("Result")
_WINDOW = 0.25  # seconds. The system counts in hundredths, so a shorter one would show little.


class _Usage(NamedTuple):
    """Seconds so far: on the clock, of this process, and of all processes on each of our cores."""

    clock: float
    own: float
    busy: list[float]

    @classmethod
    def now(cls) -> "_Usage":
        times = psutil.cpu_times(percpu=True)
        ours = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(len(times))
        busy = [x.user + x.system + getattr(x, "nice", 0) for core, x in enumerate(times) if core in ours]
        return cls(time.monotonic(), time.process_time(), busy)

    def cores_left_until(self, later: "_Usage") -> float:
        if later.clock - self.clock < _WINDOW or len(later.busy) != len(self.busy):
            return math.inf
        taken = (sum(later.busy) - sum(self.busy) - (later.own - self.own)) / (later.clock - self.clock)
        return max(1, len(self.busy) - round(taken)) if taken > 0.5 else math.inf


class _Watch:
    def __init__(self) -> None:
        self.usage, self.left = _Usage.now(), math.inf


_watch = _Watch()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Watch.__init__(_watch))


def usable_threads(wanted: int) -> int:
    """Return so many threads, or as many as there have lately been free cores."""
    if time.monotonic() - _watch.usage.clock > _WINDOW:
        before, _watch.usage = _watch.usage, _Usage.now()
        _watch.left = before.cores_left_until(_watch.usage)
    return wanted if wanted <= _watch.left else int(_watch.left)


def undisturbed(timing: Callable[[], Result]) -> Result:
    """Take a timing on the cores that are free. If others disturb it after all, take it again on fewer threads."""
    usual = torch.get_num_threads()
    threads = usable_threads(usual)
    try:
        while True:
            if threads != torch.get_num_threads():
                torch.set_num_threads(threads)
            start, result = _Usage.now(), timing()
            left = start.cores_left_until(_Usage.now())
            if threads <= left:
                return result
            threads = int(left)
    finally:
        if usual != torch.get_num_threads():
            torch.set_num_threads(usual)
