"""Holding a latency budget to the stopwatch: on drafts before the work, and on the result after it.

A draft has a choice's shapes and levels, with weights that were never solved. It takes as long as the real model.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import nn

from ..batches.batch import Batch
from ..batches.calibration import spaced
from ..config.level import Level
from ..cores import undisturbed
from ..errors import OBCError
from ..fitting.run import Run
from ..layers.calls import twin_of
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..layers.state import connect
from ..runtimes import RUNTIMES, Runtime, speed
from ..runtimes.stand_ins import install_stand_in
from ..structure.shapes import connect_attention
from .search import Choice, Scores, SearchSpace

MOST_ATTEMPTS = 3  # each is a whole compression, so this bounds the time of a run
DRAFT_SECONDS = speed.SECONDS / 3  # a draft only steers the search, so a rougher timing will do
_DOUBTFUL_SECONDS = 3 * speed.SECONDS  # a narrow miss may be noise, and a longer timing costs less than solving again
_MARGIN, _TOLERANCE = 1.05, 0.03  # the aim lies this far above the budget, and a draft may miss it by so much
_FAR_BEYOND = 1.3  # a result so many times faster than the aim has lost accuracy needlessly, and is fitted again
_SHRINKING_SHARE = 0.85  # at first, this share of the measured time is taken to shrink with the predicted cost
_NEAR = 0.1  # the times of costs this close to each other differ mostly by noise, and are averaged
Point = tuple[float, float]  # a model's predicted cost, and its measured speed-up


class SpeedCheck:
    """Finds the limit on predicted cost at which the model is as fast as the budget asks."""

    def __init__(self, run: Run, space: SearchSpace, batches: list[Batch]) -> None:
        budget = run.config.budget
        assert budget and budget.runtime
        self.wanted = budget.reduction or 0.0
        self._run, self._space, self._batches, self._runtime = run, space, batches, RUNTIMES[budget.runtime]
        self._dense: dict[int, nn.Module] = {}  # for each number of threads, which a runtime's session keeps

    def rehearsed_limit(self, scores: Scores, tables: Mapping[Layer, Level]) -> float:
        """Time a few drafts, each steered by those before it. A speed that the smallest draft misses is refused."""
        limit, points, previous = self._space.limit, list[Point](), None
        for _ in range(self._runtime.most_drafts):
            choice = self._space.choose(scores, limit)
            if choice == previous:
                break
            timing, previous = self._time_draft(choice, tables), choice
            points.append((choice.cost, timing["speed_up"]))
            if limit <= self._space.floor and timing["high"] < self.wanted:
                best = max(speed_up for _, speed_up in points)  # the smallest model need not be the fastest
                raise OBCError(
                    f"{self.wanted:g}x as fast in {self._runtime.name} is out of reach: the best with these levels is "
                    f"{best:.2f}x. Ask for less, ignore fewer layers, or use larger batches."
                )
            limit = self.next_limit(points)
            if abs(timing["speed_up"] / (self.wanted * _MARGIN) - 1) <= _TOLERANCE:
                break
        return limit

    def time_result(self) -> dict[str, Any]:
        """Return `Report.speed`, for the model as it is now."""
        with self._run.progress.task("speed", "timing the result"), self._run.progress.timed("timing"):
            timing = self._measure(speed.SECONDS)
            is_doubtful = timing["speed_up"] < self.wanted <= timing["speed_up"] * _MARGIN
            return self._measure(_DOUBTFUL_SECONDS) if is_doubtful else timing

    def is_far_beyond(self, timing: Mapping[str, Any]) -> bool:
        return bool(timing["low"] > self.wanted * _MARGIN * _FAR_BEYOND)

    def shortfall(self, timing: Mapping[str, Any]) -> str:
        """Say that the model is too slow, unless the stopwatch's noise explains the difference."""
        reached, wanted = timing["speed_up"], self.wanted or 1.0
        if max(timing["high"], reached * _MARGIN) >= wanted:
            return ""
        asked = f"and not the {wanted:g}x asked for" if self.wanted else "which is slower than the original"
        return f"The model is {reached:.2f}x as fast in {timing['runtime']}, {asked}."

    def next_limit(self, points: Sequence[Point]) -> float:
        limit = cost_for(self.wanted * _MARGIN, [(max(cost, 1e-9), speed_up) for cost, speed_up in points])
        return min(max(self._space.floor, limit), self._space.costs().dense)

    def _time_draft(self, choice: Choice, tables: Mapping[Layer, Level]) -> dict[str, Any]:
        edits, progress = self._run.edits, self._run.progress
        with progress.task("draft", "timing a draft"), progress.timed("timing"), edits.trial():
            self._space.apply_shapes(choice.counts)
            for layer, level in (choice.levels | dict(tables)).items():
                install_stand_in(layer, level, edits)
            return self._measure(DRAFT_SECONDS)

    def _measure(self, seconds: float) -> dict[str, Any]:
        return self._run.resources.processes.on_main(lambda: undisturbed(partial(self._measure_here, seconds)))

    def _measure_here(self, seconds: float) -> dict[str, Any]:
        dense, model = self._original(), self._as_served(self._runtime)
        was_enabled = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(True)
        try:
            return speed.measure_speed(dense, model, self._batches, self._runtime.name, seconds)
        finally:
            torch.backends.mha.set_fastpath_enabled(was_enabled)

    def _original(self) -> nn.Module:
        threads = torch.get_num_threads()
        if threads not in self._dense:
            with self._run.edits.undone():
                self._dense = {threads: self._as_served(self._runtime.baseline)}
        return self._dense[threads]

    def _as_served(self, runtime: Runtime) -> nn.Module:
        """Return a float32 copy of the model as it is now, in the runtime."""
        with self._run.observation.undone(), self._runtime.placed(self._run.model):
            twin = twin_of(self._run.model).float()
        connect_attention(twin, EditLog())
        connect(twin, EditLog(), pruned=())
        return runtime.build_for_timing(twin, spaced(self._run.data.unpadded, 3))


def cost_for(aim: float, points: Sequence[Point]) -> float:
    """Return the cost at which this speed-up is expected, along a line through the measured times."""
    latest = points[-1][0]
    times = [(cost, 1 / speed_up) for cost, speed_up in points]
    near = [point for point in times if abs(point[0] / latest - 1) < _NEAR]
    (cost, time), share = map(fmean, zip(*near, strict=True)), _SHRINKING_SHARE
    if far := [point for point in times if point not in near]:
        share = min(max((far[-1][1] / time - 1) / (far[-1][0] / cost - 1), 0.1), 1.5)
    return cost * (1 + (1 / (aim * time) - 1) / share)
