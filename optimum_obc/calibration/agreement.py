"""Closeness as users know it: the agreement of the predictions, a cosine or a rank correlation, and how sure it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .predictions import Columns, Predictions

_DEVIATIONS = 1.96  # on either side hold 95%


class Tally(NamedTuple):
    """One batch's comparison."""

    passages: Sequence[int]  # of each sample
    columns: Columns
    kind: type[Predictions]
    least_safe: float

    @classmethod
    def of(cls, ours: Predictions, dense: Predictions, passages: Sequence[int]) -> "Tally":
        columns = dense.compared_to(ours) if type(ours) is type(dense) else {}
        return cls(passages, columns, type(dense), dense.least_safe)

    def passage_of_each(self) -> Tensor:
        count = len(next(iter(self.columns.values())))
        return torch.tensor(self.passages)[torch.arange(count) * len(self.passages) // count]


@dataclass(frozen=True)
class Closeness:
    measures: dict[str, float] = field(default_factory=dict)  # the main one first
    interval: tuple[float, ...] = ()  # the ends of its 95% confidence interval
    least_safe: float = 0.0
    power: int = 2  # as in `Predictions`

    @property
    def value(self) -> float:
        return next(iter(self.measures.values()), math.nan)

    def room_for(self, wanted: float) -> float:
        """Return the factor by which the squared errors could grow, for this closeness to be just met."""
        return float(((1 - wanted) / max(1 - self.value, 1e-12)) ** (2 / self.power))

    @classmethod
    def of(cls, tallies: Sequence[Tally]) -> "Closeness":
        tallies = [tally for tally in tallies if tally.columns]
        if not tallies:
            return cls()
        first = tallies[0]
        tallies = [tally for tally in tallies if tally.kind is first.kind]
        columns = {name: torch.cat([tally.columns[name] for tally in tallies]) for name in first.columns}
        values = first.kind.measures(columns, sum(len(tally.passages) for tally in tallies))
        means = {name: float(x.mean()) for name, x in values.items()}
        main, mean = next(iter(means.items()))
        error = _standard_error(values[main], torch.cat([tally.passage_of_each() for tally in tallies]))
        if main == "agreement":
            interval = _wilson_interval(mean, error, len(values[main]))
        else:
            interval = max(-1.0, mean - _DEVIATIONS * error), min(1.0, mean + _DEVIATIONS * error)
        return cls(
            {name: x for name, x in means.items() if math.isfinite(x)}, interval, first.least_safe, first.kind.power
        )


def _standard_error(values: Tensor, passages: Tensor) -> float:
    """Return that of the mean. The predictions of one passage go wrong together, so each passage counts once."""
    numbers = passages.unique(return_inverse=True)[1]
    excesses = torch.bincount(numbers, values - values.mean())
    count = len(excesses)
    if count < 2:
        return math.inf
    widening = 1 + 1.5 / (count - 1)  # near what Student's t adds for few passages
    return widening * math.sqrt(float(excesses.square().sum()) * count / (count - 1)) / len(values)


def _wilson_interval(share: float, error: float, predictions: float) -> tuple[float, float]:
    """Wilson's interval holds near 100% too. It is taken for as many independent predictions as give this error."""
    count = min(predictions, share * (1 - share) / error**2) if error > 1e-9 else predictions
    if count <= 0:
        return 0.0, 1.0
    pull = _DEVIATIONS**2 / count
    reach = math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return max(0.0, (share + pull / 2 - reach) / (1 + pull)), min(1.0, (share + pull / 2 + reach) / (1 + pull))
