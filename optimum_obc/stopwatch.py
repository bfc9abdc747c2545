"""The one stopwatch. The calls that are compared take turns, so that a busy moment slows them all alike."""

import math
import platform
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from statistics import median, quantiles
from typing import Any, NamedTuple, TypeVar

import torch

from .precision import usual_products

K = TypeVar("K")
LEAST_ROUNDS, MOST_ROUNDS = 3, 200  # a median needs three, and gains little from more than 200
_SHORTEST_TURN = 0.01  # seconds. A quicker call is repeated, or the clock and cold caches would decide.
_MOST_REPEATS = 100  # of a quick call in one turn


class Ratio(NamedTuple):
    """The median of a ratio over the rounds, and its quartiles."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, slower: list[float], faster: list[float]) -> "Ratio":
        low, middle, high = quantiles([a / b for a, b in zip(slower, faster, strict=True)], method="inclusive")
        return cls(middle, low, high)


@usual_products()
def time_in_turns(calls: Mapping[K, Callable[[], Any]], seconds: float = 0.0) -> dict[K, list[float]]:
    """Return each call's time in each round. Beyond the fewest, rounds go on for about so many `seconds`."""
    for call in calls.values():
        call()  # compiles kernels and touches memory
    repeats = dict.fromkeys(calls, 1)

    def take_turn(key: K) -> float:
        taken = seconds_of(calls[key], repeats[key])
        if repeats[key] > 1 or taken >= _SHORTEST_TURN:
            return taken
        repeats[key] = min(math.ceil(_SHORTEST_TURN / taken), _MOST_REPEATS)
        return seconds_of(calls[key], repeats[key])

    times: dict[K, list[float]] = {key: [] for key in calls}
    order, deadline = list(calls), now() + seconds
    for rounds in range(MOST_ROUNDS):
        if rounds >= LEAST_ROUNDS and now() >= deadline:
            break
        for key in order:
            times[key].append(take_turn(key))
        order.reverse()  # so that no call always finds the caches as one other left them
    return times


def typical_seconds(calls: Mapping[K, Callable[[], Any]], seconds: float = 0.0) -> dict[K, float]:
    """Return each call's time in a round of the usual speed. A round's speed is told by its total."""
    times = time_in_turns(calls, seconds)
    totals = [sum(row) for row in zip(*times.values(), strict=True)]
    return {key: Ratio.of(row, totals).median * median(totals) for key, row in times.items()}


def now() -> float:
    """Read the clock, once every GPU that holds a tensor has finished its work."""
    for index in range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ():
        if torch.cuda.memory_reserved(index):  # asking any other would take memory on it
            torch.cuda.synchronize(index)
    return time.perf_counter()


def seconds_of(call: Callable[[], Any], repeats: int = 1) -> float:
    """Return the mean time of a call that is warm already."""
    start = now()
    for _ in range(repeats):
        call()
    return max(now() - start, 1e-9) / repeats


def processor_name() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return " ".join(line.partition(":")[2].split())
    return platform.processor() or platform.machine()


def machine() -> list[object]:
    """Return what a stored timing depends on, besides the work."""
    return [platform.node(), processor_name(), torch.get_num_threads(), torch.__version__]
