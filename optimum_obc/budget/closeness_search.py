"""Finding the greatest reduction at which a model stays as close to the original as a budget asks.

A choice's harm is the sum of its scores, and the squared errors of the outputs grow in proportion to that. So the
closeness at one harm tells the harm that another closeness allows.

    1. Add noise of a known harm to the dense model's layers, and read off the harm that is allowed.
    2. Grow from the dense model to that harm, with the harmless steps first, and fit that choice.
    3. Read the allowed harm off again, now from the real errors. Fit again after a miss, or for a large gain.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..calibration.agreement import Closeness
from ..calibration.judge import Judge
from ..errors import OBCError
from ..fitting.run import Run
from .search import Choice, Scores, SearchSpace

MOST_FITS = 4  # each is a whole compression, so this bounds the time of a search
_SAFETY = 0.7  # a fit aims at this share of the allowed harm, so that it seldom misses the closeness
_WORTH_FITTING_AGAIN = 1.25  # times the reduction
# Noise says little about the harmless steps: on ResNet-50, it overstates their harm sixfold. If they are within this
# factor of what is allowed, they get a fit of their own.
_MAY_MISLEAD = 6
# The first fit saves at least this share of what can be saved, since the dense model has no errors to extrapolate from.
_FIRST_STEP = 0.1
_MOST_ROOM = 16  # times the harm: beyond that factor, the closeness is measured again and not extrapolated
_MOST_CHOICES, _NEAR_ENOUGH = 6, 0.8  # the knapsack runs up to six times, until its choice has 80% of the allowed harm


class ClosenessSearch:
    def __init__(self, run: Run, space: SearchSpace, scores: Scores, judge: Judge) -> None:
        """No level may have been fitted yet."""
        assert run.config.budget and run.config.budget.closeness
        self._run, self._scores, self._judge, self._wanted = run, scores, judge, run.config.budget.closeness
        self._generator = torch.Generator().manual_seed(run.data.seed)
        first_step = space.limit - _FIRST_STEP * (space.limit - space.floor)
        self._free = _Frontier(run, space, scores, first_step)
        self._after_harmless = (
            _Frontier(run, *space.after_harmless_steps(scores), first_step) if scores.harmless else None
        )

    def first_choice(self) -> Choice:
        """Choose from a pass with noise on the layers' outputs.

        The noise is faint, since a ruined model's closeness cannot be extrapolated.
        """
        frontier = self._after_harmless or self._free
        harm = frontier.mildest.harm or frontier.middle().harm
        if not (self._scores.sensitivities and harm > 0):
            return frontier.middle()
        for _ in range(2):
            with self._run.progress.task("search", "trying noise"), self._run.progress.timed("closeness"):
                room = self._room(self._judge.closeness(len(self._run.data.held_out), partial(self._noise, harm)))
            harm *= room
            if 1 / _MOST_ROOM < room < _MOST_ROOM or not harm:
                break
        return self._cheapest_within(harm, _MAY_MISLEAD)

    def after(self, fitted: Choice, closeness: Closeness, may_grow: bool) -> Choice | None:
        """Return the choice to fit instead, or nothing if this one is to stay."""
        is_met, room = closeness.value >= self._wanted, min(self._room(closeness), _MOST_ROOM)
        if is_met and not (may_grow and _SAFETY * room > 1):
            return None
        if self._after_harmless and fitted.harm > self._after_harmless.mildest.harm:
            # A few zeros or cuts can do nearly all of the damage, so a miss says nothing against the harmless steps.
            better = self._after_harmless.cheapest_within(_SAFETY * fitted.harm * room)
        else:
            better = self._cheapest_within(fitted.harm * room)
        if is_met:
            adds_harmless = self._after_harmless and fitted.harm < self._after_harmless.mildest.harm <= better.harm
            return better if adds_harmless or better.reduction >= _WORTH_FITTING_AGAIN * fitted.reduction else None
        return better if better.harm < fitted.harm else None

    def _room(self, closeness: Closeness) -> float:
        if not closeness.measures:
            raise OBCError("The model returns neither logits nor floats, so it has no closeness. Ask for a reduction.")
        return closeness.room_for(self._wanted)

    def _cheapest_within(self, allowed: float, doubt: float = 1.0) -> Choice:
        """The harmless steps are taken together if at all possible, since layers of one kind fuse with each other."""
        if self._after_harmless and self._after_harmless.mildest.harm <= doubt * allowed:
            return self._after_harmless.cheapest_within(_SAFETY * allowed)
        return self._free.cheapest_within(_SAFETY * allowed)

    @contextmanager
    def _noise(self, harm: float) -> Iterator[None]:
        """Give each layer's output an equal part of this harm."""
        sensitivities = self._scores.sensitivities

        def noisy(size: float, _: Any, __: Any, output: Tensor) -> Tensor:
            return output.add(torch.randn(output.shape, generator=self._generator).to(output), alpha=size)

        with ExitStack() as stack:
            for layer, sensitivity in sensitivities.items():
                size = math.sqrt(harm / len(sensitivities) / sensitivity)
                stack.enter_context(layer.module.register_forward_hook(partial(noisy, size)))
            yield


class _Frontier:
    """The choices with the least harm for their cost, found as they are needed."""

    def __init__(self, run: Run, space: SearchSpace, scores: Scores, highest: float) -> None:
        self._edits, self._unfitted, self._space, self._scores = run.edits, len(run.edits), space, scores
        self._known: dict[float, Choice] = {}
        self.mildest = self._at(highest)
        self._known = {max(self.mildest.cost, space.floor): self.mildest}
        self._at(space.floor)

    def middle(self) -> Choice:
        return self._at(math.sqrt(max(self._space.floor / max(self._known), 0.25)) * max(self._known))

    def cheapest_within(self, harm: float) -> Choice:
        """Close in on this harm, between the limits whose choices are known. If none is so mild, return the mildest."""
        for _ in range(_MOST_CHOICES):
            high = min((x for x, choice in self._known.items() if choice.harm <= harm), default=None)
            low = None if high is None else max((x for x in self._known if x < high), default=None)
            if high is None or low is None or self._known[high].harm >= _NEAR_ENOUGH * harm:
                break
            # Harm grows steeply as the cost falls, and its fourth root about evenly.
            wanted, mild, strong = (max(x, 0) ** 0.25 for x in (harm, self._known[high].harm, self._known[low].harm))
            self._at(high - (high - low) * min(max((0.98 * wanted - mild) / (strong - mild), 0.1), 0.9))
        within = [choice for choice in self._known.values() if choice.harm <= harm]
        return min(within, key=lambda choice: choice.cost, default=self.mildest)

    def _at(self, limit: float) -> Choice:
        if limit not in self._known:
            with self._edits.undone(self._unfitted):
                self._known[limit] = self._space.choose(self._scores, limit)
        return self._known[limit]
