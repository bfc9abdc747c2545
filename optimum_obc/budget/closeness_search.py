"""Finding the greatest reduction at which a model stays as close to the original as a budget asks.

A choice's harm is the sum of its scores, and the errors of the outputs grow with the root of that. So one pass shows
the closeness at any harm: magnify the errors that it found, and count again.

    1. Add noise of a known harm to the dense model's layers, and read off the harm that the closeness allows.
    2. Fit the cheapest choice with that harm, and read it off again, now from the real errors.
    3. Fit again if the closeness was missed, or if much more can be had.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..calibration.agreement import Predictions
from ..errors import OBCError
from ..fitting.run import Run
from .search import Choice, Scores, SearchSpace

_FACTORS = 2 ** (np.arange(-8, 7) / 2)  # by which errors are magnified
_AS_IS = 8  # the place of 1 among them
_SAFETY = 0.7  # the share of the allowed harm that is aimed at, so that the next fit seldom misses
_WORTH_FITTING_AGAIN = 1.1  # times the reduction
_MOST_CHOICES, _NEAR_ENOUGH = 5, 0.8


class ClosenessSearch:
    def __init__(self, run: Run, space: SearchSpace, scores: Scores) -> None:
        """No level may have been fitted yet."""
        assert run.config.budget and run.config.budget.closeness
        self._run, self._space, self._scores, self._wanted = run, space, scores, run.config.budget.closeness
        with run.progress.task("search", "running the original"), run.progress.timed("closeness"):
            self._meter = run.meter(run.data.held_out)
        self._unfitted = len(run.edits)
        self._known = {limit: space.choose(scores, limit) for limit in (space.floor, space.limit)}

    def first_choice(self) -> Choice:
        middle = self._choice_at(math.sqrt(max(self._space.floor / self._space.limit, 0.1)) * self._space.limit)
        harm = middle.harm
        if not (self._scores.sensitivities and harm > 0):
            return middle
        for _ in range(2):  # magnifying holds only for modest factors
            with self._noise(harm):
                factor = self._allowed_factor(self._curve())
            harm *= factor**2
            if 1 / 4 < factor < 4:
                break
        return self._cheapest_within(_SAFETY * harm)

    def after(self, fitted: Choice, may_grow: bool) -> Choice | None:
        """Judge the model as it is now. Return the choice to fit instead, or nothing if it is to stay."""
        curve = self._curve()
        factor = self._allowed_factor(curve)
        is_met = curve[0, _AS_IS] >= self._wanted and factor**2 >= _SAFETY
        if is_met and (not may_grow or _SAFETY * factor**2 < 1):
            return None
        better = self._cheapest_within(_SAFETY * fitted.harm * (factor if is_met else min(factor, 1)) ** 2)
        is_worth_it = better.reduction >= _WORTH_FITTING_AGAIN * fitted.reduction if is_met else better != fitted
        return better if is_worth_it else None

    def _curve(self) -> np.ndarray:
        """Return the closeness at each factor, and at each with the errors reversed, which is as likely."""
        sums, count = torch.zeros(2, len(_FACTORS), dtype=torch.float64), 0
        with self._run.progress.task("search", "comparing with the original"), self._run.progress.timed("closeness"):
            for outputs in self._meter.pairs():
                ours, dense = map(Predictions.of, outputs)
                for side, sign in enumerate((1, -1)):
                    for place, factor in enumerate(_FACTORS):
                        matches = ours.magnified(dense, sign * float(factor)).matches(dense)
                        sums[side, place] += matches.sum()
                count += matches.numel()
        processes = self._run.resources.processes
        total = int(processes.sum(torch.tensor(count)))
        if not total:
            raise OBCError("The model returns neither logits nor floats, so it has no closeness. Ask for a reduction.")
        return (processes.sum(sums) / total).numpy()

    def _allowed_factor(self, curve: np.ndarray) -> float:
        """Return the factor at which the closeness is just met. Neighbours are averaged, since few predictions flip."""
        losses = np.convolve(np.pad(1 - curve.mean(0), 1, "edge"), [0.25, 0.5, 0.25], "valid")
        rising = np.maximum.accumulate(losses) + 1e-12 * np.arange(len(losses))
        return float(np.exp(np.interp(1 - self._wanted, rising, np.log(_FACTORS))))

    @contextmanager
    def _noise(self, harm: float) -> Iterator[None]:
        """Give each layer's output an equal part of this harm."""
        sensitivities, generator = self._scores.sensitivities, torch.Generator().manual_seed(self._run.data.seed)

        def noisy(size: float, _: Any, __: Any, output: Tensor) -> Tensor:
            return output + size * torch.randn(output.shape, generator=generator).to(output.device).to(output.dtype)

        with ExitStack() as stack:
            for layer, sensitivity in sensitivities.items():
                size = math.sqrt(harm / len(sensitivities) / sensitivity)
                stack.enter_context(layer.module.register_forward_hook(partial(noisy, size)))
            yield

    def _choice_at(self, limit: float) -> Choice:
        if limit not in self._known:
            with self._run.edits.undone(self._unfitted):
                self._known[limit] = self._space.choose(self._scores, limit)
        return self._known[limit]

    def _cheapest_within(self, harm: float) -> Choice:
        """Close in on this harm, between the limits whose choices are known."""
        for _ in range(_MOST_CHOICES):
            high = min((x for x, choice in self._known.items() if choice.harm <= harm), default=self._space.limit)
            low = max((x for x in self._known if x < high), default=None)
            if low is None or self._known[high].harm >= _NEAR_ENOUGH * harm:
                break
            # Harm grows steeply as the cost falls, and its fourth root about evenly.
            wanted, mild, strong = (max(x, 0) ** 0.25 for x in (harm, self._known[high].harm, self._known[low].harm))
            self._choice_at(high - (high - low) * min(max((0.98 * wanted - mild) / (strong - mild), 0.1), 0.9))
        within = [choice for choice in self._known.values() if choice.harm <= harm]
        return min(within, key=lambda choice: choice.cost, default=self._known[self._space.limit])
