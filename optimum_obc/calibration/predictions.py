"""What a model is judged on. Its outputs are read as classes, as embeddings or as scores, whichever its task needs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..batches.batch import tensors_in
from .closeness import kl_divergences, logits_in
from .flips import flip_rate
from .probes import FEW_CLASSES

Columns = dict[str, Tensor]  # one value for each prediction, sample after sample
Pooling = Callable[[Tensor], Tensor]  # from `[samples, tokens, channels]` without padding, to `[samples, values]`
_LONGEST_ANSWER = 30  # tokens


class Predictions(ABC):
    """The original's predictions for one batch, to which another model's are compared."""

    power = 2  # what is lost of the closeness grows with this power of the outputs' errors
    least_safe = 0.9  # below this closeness, real models have lost much of their score

    @abstractmethod
    def compared_to(self, ours: Any) -> Columns:
        """Return what `measures` needs, from predictions of the same kind."""

    @staticmethod
    def measures(columns: Columns, samples: int) -> Columns:
        """From all the batches' columns, return values whose means are the closeness. The main measure comes first."""
        return columns

    def thinned(self, most_bytes: float) -> "Predictions | None":
        """Return these, or a part of them that is small enough to keep, if there is one."""
        return self


@dataclass(frozen=True)
class Classes(Predictions):
    """The most likely class, next token or answer."""

    logits: dict[str, Tensor]
    is_multi_label: bool = False  # then the whole set of labels must stay
    stride: int = 1  # of the tokens that are kept
    power = 1

    @property
    def least_safe(self) -> float:  # type: ignore[override]
        has_few = not self._are_answers and all(x.shape[-1] <= FEW_CLASSES for x in self.logits.values())
        return 0.9 if has_few else 0.7

    def compared_to(self, ours: "Classes") -> Columns:
        logits = {name: ours.logits[name].to(x.device) for name, x in self.logits.items()}
        logits = {name: x[:, :: self.stride] if x.ndim > 2 else x for name, x in logits.items()}
        margins, new_margins = self._margins(self.logits, logits)
        shifts = (new_margins - margins).nan_to_num_(math.nan, 0, 0)
        shifts[margins.isinf()] = 0
        margin, nearest = margins.min(-1, keepdim=True)
        closing = (shifts / margins).neg_().nan_to_num_(0).masked_fill_(shifts.isnan(), math.inf)
        kl = self._divergences(logits)
        columns = {"closing": closing.amax(-1), "opening": -closing.amin(-1), "margin": margin}
        columns |= {"shift": shifts.gather(-1, nearest), "kl": kl}
        return {name: x.flatten().cpu().double() for name, x in columns.items()}

    @staticmethod
    def measures(columns: Columns, samples: int) -> Columns:
        """Count the predictions that agree, and shift that count to the rate that is expected on new data."""
        counted = (columns["closing"] <= 1).double()
        rate = flip_rate(
            columns["closing"], columns["opening"], columns["margin"], columns["shift"], len(counted) == samples
        )
        return {"agreement": counted - counted.mean() + 1 - rate, "kl": columns["kl"]}

    def thinned(self, most_bytes: float) -> "Classes":
        stride = math.ceil(sum(x.nbytes for x in self.logits.values()) / most_bytes)
        if stride <= 1 or any(x.ndim < 3 for x in self.logits.values()):
            return replace(self, logits={name: x.cpu() for name, x in self.logits.items()})
        return replace(
            self, logits={name: x[:, ::stride].cpu().clone() for name, x in self.logits.items()}, stride=stride
        )

    @property
    def _are_answers(self) -> bool:
        return self.logits.keys() == {"start_logits", "end_logits"}

    def _margins(self, dense: Columns, ours: Columns) -> tuple[Tensor, Tensor]:
        """Return by how much the original's choice beats each of its rivals, in both models."""
        if self._are_answers:
            pairs = [(_span_scores(dense), _span_scores(ours))]
        else:  # several heads that predict for the same positions must all agree
            pairs = [(dense[name].float(), ours[name].float()) for name in self._judged]
        found = []
        for theirs, mine in pairs:
            if self.is_multi_label:
                found.append((theirs.abs(), mine * theirs.sign()))
            else:
                best = theirs.argmax(-1, keepdim=True)
                margins = (theirs.gather(-1, best) - theirs).scatter_(-1, best, math.inf)
                found.append((margins, mine.gather(-1, best) - mine))
        margins, new_margins = (
            parts[0] if len(parts) == 1 else torch.cat(parts, -1) for parts in zip(*found, strict=True)
        )
        return margins, new_margins

    @property
    def _judged(self) -> list[str]:
        first = next(iter(self.logits.values()))
        return [name for name, x in self.logits.items() if x.shape[:-1] == first.shape[:-1]]

    def _divergences(self, ours: Columns) -> Tensor:
        def of(mine: Tensor, theirs: Tensor) -> Tensor:
            if not self.is_multi_label:
                return kl_divergences(mine, theirs)
            return kl_divergences(F.pad(mine[..., None], (0, 1)), F.pad(theirs[..., None], (0, 1))).sum(-1)

        return torch.stack([of(ours[name], self.logits[name]) for name in self._judged]).mean(0)


def _span_scores(logits: Columns) -> Tensor:
    start, end = logits["start_logits"].float(), logits["end_logits"].float()
    ends = F.pad(end, (0, _LONGEST_ANSWER - 1), value=-math.inf).unfold(-1, _LONGEST_ANSWER, 1)
    return (start[..., None] + ends).flatten(-2)


@dataclass(frozen=True)
class Embeddings(Predictions):
    """The cosine. Where a model may be used in several ways, the worst of them counts."""

    views: list[Tensor]  # each `[samples, values]`
    may_be_logits: bool = False  # whether this is a bare matrix

    def thinned(self, most_bytes: float) -> Predictions | None:
        return self if sum(x.nbytes for x in self.views) <= most_bytes else None

    def compared_to(self, ours: "Embeddings") -> Columns:
        pairs = list(zip(ours.views, self.views, strict=True))
        if not pairs or any(mine.shape != theirs.shape for mine, theirs in pairs):  # a detector may return fewer boxes
            return {}
        cosines = [torch.cosine_similarity(a.double(), b.double(), eps=1e-30).nan_to_num(0) for a, b in pairs]
        columns = {"cosine": torch.stack([x for x in cosines if x.shape == cosines[0].shape]).amin(0)}
        if self.may_be_logits:
            columns["agreement"] = (ours.views[0].argmax(1) == self.views[0].argmax(1)).double()
        return columns


@dataclass(frozen=True)
class Scores(Predictions):
    """The order of a reranker's or a regressor's scores, by Spearman's rank correlation."""

    scores: Tensor  # `[predictions, targets]`

    def compared_to(self, ours: "Scores") -> Columns:
        return {"dense": self.scores, "ours": ours.scores}

    @staticmethod
    def measures(columns: Columns, samples: int) -> Columns:
        ours, dense = (torch.stack(list(map(_standard_ranks, columns[name].T))) for name in ("ours", "dense"))
        is_lost = dense.any(1, keepdim=True) & ~ours.any(1, keepdim=True)  # all its scores are the same now
        return {"rank_correlation": (1 - (ours - dense).square() / 2).masked_fill(is_lost, 0).mean(0)}


def _standard_ranks(scores: Tensor) -> Tensor:
    """Return the ranks with a mean of 0 and a deviation of 1. Equal scores share theirs."""
    _, places, counts = scores.nan_to_num(0).unique(return_inverse=True, return_counts=True)
    ranks = (counts.cumsum(0) - counts / 2).double()[places]
    return (ranks - ranks.mean()) / ranks.std(correction=0).clamp(min=1e-30)


@dataclass(frozen=True)
class Readout:
    """How one model's outputs are read."""

    poolings: tuple[Pooling, ...] = (lambda states: states.mean(1),)  # for its `last_hidden_state`
    problem_type: str | None = None  # as in a transformers config

    def __call__(self, outputs: Any) -> Predictions:
        named = outputs if isinstance(outputs, Mapping) else {}
        logits = logits_in(outputs)
        if logits and self.problem_type == "regression":
            return Scores(next(iter(logits.values())).flatten(0, -2).cpu().double())
        if logits:
            return Classes(logits, self.problem_type == "multi_label_classification")
        if "sentence_embedding" not in named and (towers := [x for x in named if str(x).endswith("_embeds")]):
            return Embeddings([_as_rows(named[name]) for name in towers])
        main = named.get("sentence_embedding", named.get("logits", outputs))
        floats = [x for x in tensors_in(main) if x.is_floating_point()]
        if not floats:
            return Embeddings([])
        x = floats[0]
        name = next((name for name, value in named.items() if value is x), None)
        if name == "last_hidden_state" and x.ndim == 3:
            return Embeddings([pool(x.cpu().float()) for pool in self.poolings])
        if x.ndim < 2 or x[0].numel() == 1 or (name == "logits" and x.shape[-1] == 1):
            return Scores(x.reshape(-1, 1).cpu().double())
        return Embeddings([_as_rows(x)], isinstance(outputs, Tensor) and x.ndim == 2)


def _as_rows(x: Tensor) -> Tensor:
    return x.cpu().flatten(1)
