"""`CalibrationData`: the batches of a run, and those that are held out of it."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from torch import nn

from .batch import Batch
from .batching import make_batches, trial_size
from .holding_out import hold_out

USUAL_SAMPLES, LEAST_SAMPLES = 1024, 32  # the paper's number, and the fewest that a run reads
_HELD_SHARE = 8  # one batch in so many judges a correction, if none is held out


@dataclass(frozen=True)
class DataSummary:
    columns: list[str]  # of raw data, or else the names of the model's inputs
    parts: list[str]  # what each column was read as
    samples: int
    tokens: int  # 0 for data that has none
    batches: int
    excerpt: str  # the start of one sample. It is shown, and never stored.

    def __str__(self) -> str:
        tokens = f" and {self.tokens:,} tokens" if self.tokens else ""
        read = ", ".join(f"{name!r}{part}" for name, part in zip(self.columns, self.parts, strict=True))
        origin = f", from {read}" if read else ""
        batches = "1 batch" if self.batches == 1 else f"{self.batches:,} batches"
        return f"Read {self.samples:,} samples{tokens} in {batches}{origin}. One is: {self.excerpt}"


@dataclass(frozen=True)
class CalibrationData:
    full: list[Batch]  # for collecting statistics
    unpadded: list[Batch]  # the same samples, for a loss
    summary: DataSummary
    augment: int = 0
    seed: int = 0
    held_out: list[Batch] = field(default_factory=list)  # without padding. Nothing is fitted to these.
    read: list[Batch] = field(default_factory=list)  # the samples, before they were batched
    is_rationed: bool = False  # True without `num_samples`. Each layer then reads only as many samples as it needs.
    # A second held-out set, on which a search for a closeness confirms its result.
    confirming: list[Batch] = field(default_factory=list)
    long_texts: list[Batch] = field(default_factory=list)  # joined from the samples, for the statistics alone
    most_tried: float = math.inf  # the most samples of a trial batch that fit in memory

    @property
    def samples(self) -> int:
        return sum(batch.size for batch in self.full)

    @property
    def batches(self) -> list[Batch]:
        """The calibration batches. A layer may read only the first few, so every prefix has samples of all lengths."""
        return self.long_texts + self._augmented(_scattered(self.full) if self.is_rationed else self.full)

    @property
    def unseen(self) -> list[Batch]:
        """What the result is judged on."""
        return self.held_out + self.confirming

    @property
    def typical(self) -> Batch:
        return self.unpadded[len(self.unpadded) // 2]

    @property
    def trial(self) -> Batch:
        """A few typical samples, to try something on the model."""
        return next(self.typical.split(int(max(2, min(trial_size(self.typical), self.most_tried)))))

    def in_parts(self, most: float) -> "CalibrationData":
        """Return this data in batches with no more work than so many typical samples, or with one sample."""
        extent = most * self.typical.extent / self.typical.size

        def parts(batches: list[Batch]) -> list[Batch]:
            sizes = (math.ceil(batch.size / math.ceil(batch.extent / extent)) for batch in batches)
            return [x for batch, size in zip(batches, sizes, strict=True) for x in batch.split(max(1, size))]

        lists = self.full, self.unpadded, self.held_out, self.confirming
        if all(batch.extent <= extent for batch in chain(*lists)):
            return self
        full, unpadded, held_out, confirming = map(parts, lists)
        summary = replace(self.summary, batches=len(full))
        return replace(self, full=full, unpadded=unpadded, held_out=held_out, confirming=confirming, summary=summary)

    def holding_out(
        self, model: nn.Module, batch_size: int | None, count: int, to_confirm: int = 0, by_passage: bool = True
    ) -> "CalibrationData":
        """Return this data with so many samples set aside, and so many more to confirm a choice, if it has enough."""
        rest, last = hold_out(self.read, to_confirm, by_passage) if to_confirm else (self.read, [])
        kept, held = hold_out(rest, count, by_passage)
        if not kept or not held:
            return self
        batches = make_batches(model, kept, batch_size)
        summary = replace(self.summary, batches=len(batches.full))
        held, last = (make_batches(model, samples, batch_size).unpadded for samples in (held, last))
        return replace(
            self, full=batches.full, unpadded=batches.unpadded, held_out=held, confirming=last, summary=summary
        )

    def without_padding(self) -> "CalibrationData":
        return replace(self, full=self.unpadded, summary=replace(self.summary, batches=len(self.unpadded)))

    def identity(self) -> list[Any]:
        """Return what a work directory knows this data by. It does not depend on how the samples are padded."""
        batches = self.long_texts + self._augmented(self.unpadded)
        return [leaf for batch in batches for leaf in (batch.seed, next(iter(batch.masks), None), *batch.leaves())]

    def divided(self) -> tuple[list[Batch], list[Batch]]:
        """Return batches to learn a correction from, and others to judge it by: those held out, or else an eighth."""
        batches = self.unpadded
        if self.held_out:
            return self._augmented(batches), self.held_out
        if len(batches) == 1:
            cut = batches[0].size - max(1, batches[0].size // _HELD_SHARE)
            if not cut or not batches[0].has_batch_axis:
                return self.batches, []
            return self._augmented([batches[0].part(0, cut)]), [batches[0].part(cut, batches[0].size)]
        held = batches[min(_HELD_SHARE, len(batches)) // 2 :: _HELD_SHARE]
        return self._augmented([batch for batch in batches if batch not in held]), held

    def _augmented(self, batches: list[Batch]) -> list[Batch]:
        seeds = random.Random(self.seed)
        return batches + [replace(b, seed=seeds.getrandbits(62)) for _ in range(self.augment) for b in batches]


def spaced(batches: Sequence[Batch], most: int) -> list[Batch]:
    """Return at most so many batches, evenly spread over the list."""
    count = min(most, len(batches))
    return [batches[(2 * i + 1) * len(batches) // (2 * count)] for i in range(count)]


def _scattered(batches: list[Batch]) -> list[Batch]:
    """Order batches by the golden ratio, which spreads every prefix evenly over the list."""
    places = sorted(range(len(batches)), key=lambda turn: (0.5 + turn * (5**0.5 - 1) / 2) % 1)
    return [batch for _, batch in sorted(zip(places, batches, strict=True), key=lambda pair: pair[0])]
