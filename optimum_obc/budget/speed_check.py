"""Holding a latency budget to the stopwatch: on stand-ins before the work, and on the result after it."""

import copy
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from statistics import fmean
from typing import Any

import torch
from torch import nn

from ..config.level import GRAPH_RUNTIMES, Level
from ..data.batch import Batch
from ..data.calibration import spaced
from ..errors import OBCError, warn
from ..fitting.estimate import Work
from ..fitting.run import Run
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..layers.state import connect
from ..report import Report
from ..runtimes import speed
from ..runtimes.running import in_runtimes
from ..runtimes.stand_ins import install_stand_in
from ..runtimes.stopwatch import LEAST_ROUNDS
from ..structure.shapes import connect_attention
from .allocate import SearchSpace, choose_levels

MOST_ATTEMPTS = 3
_REHEARSALS, _REHEARSALS_OF_GRAPHS = 4, 2  # each of the latter takes an export
_MARGIN, _TOLERANCE = 1.04, 0.025  # the aim lies this far above the budget, and a rehearsal may miss it by so much
_SHRINKING_SHARE = 0.85  # of a measured time, that is first taken to follow the predicted one
_NEAR = 0.2  # the times of costs this close to each other differ mostly by noise, and are averaged
_REHEARSAL_SECONDS = speed.SECONDS / 3
_DOUBTFUL_SECONDS = 4 * speed.SECONDS  # a narrow miss may be noise, and a longer timing costs less than solving again


class SpeedCheck:
    """It moves the search space's `limit` until the model that this leads to is as fast as the budget asks."""

    def __init__(self, run: Run, space: SearchSpace, batches: list[Batch], observation: EditLog) -> None:
        """`observation` holds the edits that make the model observable, which would slow it down."""
        budget = run.config.budget
        assert budget and budget.runtime
        self._run, self._space, self._batches, self._observation = run, space, batches, observation
        self._runtime, self._wanted = budget.runtime, budget.reduction
        self._is_rehearsed, self._attempts = False, 0
        self._measured: list[tuple[float, float]] = []  # each model's predicted cost, and its time

    def work(self) -> dict[Hashable, Work]:
        """Return what the timings take. Each goes on for a set time, unless its fewest rounds take longer."""
        one_pass = self._run.survey.seconds_per_sample * sum(batch.size for batch in self._batches)
        fewest_rounds = (LEAST_ROUNDS + 2) * one_pass * (1 + 1 / self._wanted)
        rehearsals = 0 if self._is_rehearsed else 2 * max(_REHEARSAL_SECONDS, fewest_rounds)
        return {"rehearsal": Work(seconds=rehearsals), "speed": Work(seconds=max(speed.SECONDS, fewest_rounds))}

    def rehearse(self, choose_shapes: Callable[[], None], tables: Mapping[Layer, Level]) -> None:
        """Time stand-ins for the budget's choices, which need no solving. Only the first call does anything."""
        if self._is_rehearsed:
            return
        run, space, best, self._is_rehearsed = self._run, self._space, 0.0, True
        for _ in range(_REHEARSALS_OF_GRAPHS if self._runtime in GRAPH_RUNTIMES else _REHEARSALS):
            with run.edits.trial():
                choose_shapes()
                levels, predicted = choose_levels(run, space)
                with run.progress.task("rehearsal", "timing a draft"):
                    for layer, level in (levels | dict(tables)).items():
                        install_stand_in(layer, level, run.edits)
                    measured = self._measure(_REHEARSAL_SECONDS)
            best = max(best, measured["speed_up"])  # the smallest model need not be the fastest
            if self._is_at_floor and measured["high"] < self._wanted:
                raise OBCError(
                    f"{self._wanted:g}x as fast in {self._runtime} is out of reach: the best with these levels is "
                    f"{best:.2f}x. Ask for less, ignore fewer layers, or use larger batches."
                )
            self._steer(predicted, measured["speed_up"])
            if abs(measured["speed_up"] / (self._wanted * _MARGIN) - 1) <= _TOLERANCE:
                return

    def is_finished(self, report: Report) -> bool:
        """Time the result. If it falls short and another attempt is left, tighten the limit and return `False`."""
        with self._run.progress.task("speed", "timing the result"), self._run.progress.timed("timing"):
            report.speed = self._measure(speed.SECONDS)
            if report.speed["speed_up"] < self._wanted <= report.speed["speed_up"] * _MARGIN:
                report.speed = self._measure(_DOUBTFUL_SECONDS)
        predicted, reached = report.reduction["latency"], report.speed["speed_up"]
        report.reduction["latency"] = reached
        self._attempts += 1
        if reached >= self._wanted:
            return True
        if self._attempts == MOST_ATTEMPTS or self._is_at_floor:
            warn(f"The model is {reached:.2f}x as fast in {self._runtime}, and not the {self._wanted:g}x asked for.")
            return True
        self._run.progress.say(f"That is only {reached:.2f}x as fast, so the budget is tightened.")
        self._measured.clear()  # the earlier ones have misled
        self._steer(predicted, reached)
        return False

    @property
    def _is_at_floor(self) -> bool:
        return self._space.limit <= self._space.floor

    def _steer(self, predicted: float, measured: float) -> None:
        """Move the limit toward the aim, along a line through the measured times at their predicted costs."""
        dense = self._space.costs().dense
        self._measured.append((dense / predicted, 1 / measured))
        near = [point for point in self._measured if abs(point[0] * predicted / dense - 1) < _NEAR]
        (cost, time), share = map(fmean, zip(*near, strict=True)), _SHRINKING_SHARE
        if far := [point for point in self._measured if point not in near]:
            share = min(max((far[-1][1] / time - 1) / (far[-1][0] / cost - 1), 0.1), 1.5)
        change = 1 / (self._wanted * _MARGIN * time) - 1
        self._space.limit = min(max(self._space.floor, cost * (1 + change / share)), dense)

    def _measure(self, seconds: float) -> dict[str, Any]:
        return self._run.resources.processes.on_main(partial(self._measure_here, seconds))

    def _measure_here(self, seconds: float) -> dict[str, Any]:
        dense, model, was_enabled = self._dense, self._as_served(), torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(True)
        try:
            return speed.measure_speed(dense, model, self._batches, self._runtime, seconds)
        finally:
            torch.backends.mha.set_fastpath_enabled(was_enabled)

    @cached_property
    def _dense(self) -> nn.Module:
        with self._run.edits.undone():
            return self._as_served("torch" if self._runtime == "frozen" else None)

    def _as_served(self, runtime: str | None = None) -> nn.Module:
        """Return a float32 copy of the model as it is now, in the runtime."""
        runtime = runtime or self._runtime
        with self._observation.undone():
            twin = copy.deepcopy(self._run.model).float()
        connect_attention(twin, EditLog())
        connect(twin, EditLog(), pruned=())
        twin = twin if self._runtime == "torch" else twin.cpu()
        return in_runtimes(twin, [runtime], spaced(self._run.data.unpadded, 3), is_checked=False)[runtime]
