"""Closeness as users know it: how many predictions agree with the original's, or the cosine, and how sure that is."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.batch import tensors_in
from .closeness import kl_divergences, logits_in
from .probes import FEW_CLASSES

_LONGEST_ANSWER = 30  # tokens
_DEVIATIONS = 1.96  # on either side hold 95%
# Below these, a result gets a warning. docs/closeness.md has the scores that they were chosen from.
_SAFE_COSINE, _SAFE_AGREEMENT, _SAFE_AMONG_FEW_CLASSES = 0.9, 0.7, 0.9


class Predictions(NamedTuple):
    """What a model is judged on."""

    logits: dict[str, Tensor]
    embedding: Tensor | None = None  # [samples, values], if there are no logits
    may_be_logits: bool = False  # whether that is a bare matrix

    @classmethod
    def of(cls, outputs: Any) -> "Predictions":
        if logits := logits_in(outputs):
            return cls(logits)
        named = outputs if isinstance(outputs, Mapping) else {}
        floats = [x for x in tensors_in(named.get("sentence_embedding", outputs)) if x.is_floating_point()]
        if not floats:
            return cls({})
        x = floats[0].cpu().double()
        x = x.mean(1) if "last_hidden_state" in named and x.ndim == 3 else x  # there is no padding here
        is_matrix = isinstance(outputs, Tensor) and x.ndim == 2 and x.shape[1] > 1
        return cls({}, x.flatten(1) if x.ndim > 1 and x[0].numel() > 1 else x.reshape(1, -1), is_matrix)

    def magnified(self, dense: "Predictions", factor: float) -> "Predictions":
        """Return these predictions with their errors multiplied by a factor."""

        def moved(mine: Tensor, theirs: Tensor) -> Tensor:
            return (mine - theirs).nan_to_num_(0, 0, 0).mul_(factor).add_(theirs)

        if self.embedding is not None and dense.embedding is not None:
            return self._replace(embedding=moved(self.embedding, dense.embedding))
        return self._replace(logits={name: moved(x, dense.logits[name]) for name, x in self.logits.items()})

    def matches(self, dense: "Predictions") -> Tensor:
        """Return the main measure, for each prediction: whether it agrees, or else its cosine."""
        if self.logits:
            agree = [a.cpu() == b.cpu() for a, b in zip(self._choices(), dense._choices(), strict=True)]
            return (torch.stack(agree).all(0) if len({x.shape for x in agree}) == 1 else agree[0]).double()
        if self.embedding is None or dense.embedding is None or self.embedding.shape != dense.embedding.shape:
            return torch.empty(0)
        return torch.cosine_similarity(self.embedding, dense.embedding, eps=1e-30).nan_to_num(0)

    def _choices(self) -> list[Tensor]:
        if not self._are_answers:
            return [x.argmax(-1) for x in self.logits.values()]
        start, end = self.logits["start_logits"].float(), self.logits["end_logits"].float()
        ends = torch.nn.functional.pad(end, (0, _LONGEST_ANSWER - 1), value=-math.inf).unfold(-1, _LONGEST_ANSWER, 1)
        return [(start[..., None] + ends).flatten(-2).argmax(-1)]

    @property
    def _are_answers(self) -> bool:
        return self.logits.keys() == {"start_logits", "end_logits"}

    @property
    def least_safe(self) -> float:
        """The closeness below which real models have lost much of their score."""
        if not self.logits:
            return _SAFE_COSINE
        has_few = not self._are_answers and all(x.shape[-1] <= FEW_CLASSES for x in self.logits.values())
        return _SAFE_AMONG_FEW_CLASSES if has_few else _SAFE_AGREEMENT


class Tally(NamedTuple):
    """One batch's comparison."""

    passages: Sequence[int]  # of each sample
    measures: dict[str, Tensor]  # each sample's mean, with the main measure first
    predictions: float  # in each sample
    least_safe: float

    @classmethod
    def of(cls, ours: Predictions, dense: Predictions, passages: Sequence[int]) -> "Tally":
        def by_sample(values: Tensor) -> Tensor:
            if values.shape[:1] == (len(passages),):
                return values.cpu().double().reshape(len(passages), -1).mean(1)
            return values.cpu().double().mean().expand(len(passages))

        matches = ours.matches(dense)
        measures = {"agreement" if dense.logits else "cosine": by_sample(matches)} if matches.numel() else {}
        if dense.logits:
            divergences = [by_sample(kl_divergences(ours.logits[name], x)) for name, x in dense.logits.items()]
            measures["kl"] = torch.stack(divergences).mean(0)
        elif dense.may_be_logits and ours.embedding is not None and dense.embedding is not None and measures:
            measures["agreement"] = by_sample(ours.embedding.argmax(1) == dense.embedding.argmax(1))
        return cls(passages, measures, matches.numel() / len(passages), dense.least_safe)


@dataclass(frozen=True)
class Closeness:
    measures: dict[str, float] = field(default_factory=dict)  # the main one first
    interval: tuple[float, ...] = ()  # the ends of its 95% confidence interval
    least_safe: float = 0.0

    @property
    def value(self) -> float:
        return next(iter(self.measures.values()), math.nan)

    @classmethod
    def of(cls, tallies: Sequence[Tally]) -> "Closeness":
        tallies = [tally for tally in tallies if tally.measures]
        if not tallies:
            return cls()
        total, names = sum(x.predictions * len(x.passages) for x in tallies), list(tallies[0].measures)
        means = {name: sum(x.predictions * float(x.measures[name].sum()) for x in tallies) / total for name in names}
        error = _standard_error(tallies, names[0], means[names[0]]) / total
        if names[0] == "agreement":
            interval = _wilson_interval(means["agreement"], error, total)
        else:
            interval = max(-1.0, means["cosine"] - _DEVIATIONS * error), min(1.0, means["cosine"] + _DEVIATIONS * error)
        return cls({name: x for name, x in means.items() if math.isfinite(x)}, interval, tallies[0].least_safe)


def _standard_error(tallies: Sequence[Tally], name: str, mean: float) -> float:
    """Return that of the sum. The predictions of one passage go wrong together, so each passage counts once."""
    excesses: dict[int, float] = defaultdict(float)
    for tally in tallies:
        for passage, value in zip(tally.passages, tally.measures[name].tolist(), strict=True):
            excesses[passage] += (value - mean) * tally.predictions
    count = len(excesses)
    if count < 2:
        return math.inf
    widening = 1 + 1.5 / (count - 1)  # near what Student's t adds for few passages
    return widening * math.sqrt(sum(x**2 for x in excesses.values()) * count / (count - 1))


def _wilson_interval(share: float, error: float, predictions: float) -> tuple[float, float]:
    """Wilson's interval holds near 100% too. It is taken for as many independent predictions as give this error."""
    count = min(predictions, share * (1 - share) / error**2) if error > 1e-9 else predictions
    if count <= 0:
        return 0.0, 1.0
    pull = _DEVIATIONS**2 / count
    reach = math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return max(0.0, (share + pull / 2 - reach) / (1 + pull)), min(1.0, (share + pull / 2 + reach) / (1 + pull))
