"""Calibration data: the four steps, from whatever the user passed to batches that can be read many times."""

import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import nn

from ..config.options import DataOptions
from ..errors import OBCError, warn
from .batch import Batch, Sample, is_images
from .batching import comfortable_size, hold_out, make_batches
from .columns import Reading, choose_reading
from .decoder import with_decoder_inputs
from .rows import ITEMS_LOOKED_AT, RawRow, RowReader, peek
from .samples import SampleEncoder
from .signature import Signature
from .sources import Source, open_source
from .sources.source import Examples, Items, Whole
from .summary import DataSummary, summarize, warn_if_alike

_HELD_SHARE = 8


@dataclass(frozen=True)
class CalibrationData:
    full: list[Batch]  # for collecting statistics
    unpadded: list[Batch]  # the same samples, for a loss
    summary: DataSummary
    augment: int = 0
    seed: int = 0
    held_out: list[Batch] = field(default_factory=list)  # without padding. Nothing is fitted to these.
    read: list[Batch] = field(default_factory=list)  # the samples, before they were batched

    @property
    def samples(self) -> int:
        return sum(batch.size for batch in self.full)

    @property
    def batches(self) -> list[Batch]:
        return self._augmented(self.full)

    @property
    def typical(self) -> Batch:
        return self.unpadded[len(self.unpadded) // 2]

    def holding_out(self, model: nn.Module, batch_size: int | None) -> "CalibrationData":
        """Return this data with a small share of its samples set aside, if it has enough."""
        kept, held = hold_out(self.read)
        if not kept or not held:
            return self
        batches = make_batches(model, kept, batch_size)
        summary = replace(self.summary, batches=len(batches.full))
        held = make_batches(model, held, batch_size).unpadded
        return replace(self, full=batches.full, unpadded=batches.unpadded, held_out=held, summary=summary)

    def without_padding(self) -> "CalibrationData":
        return replace(self, full=self.unpadded, summary=replace(self.summary, batches=len(self.unpadded)))

    def identity(self) -> list[Any]:
        """Return what a work directory knows this data by. It does not depend on how the samples are padded."""
        batches = self._augmented(self.unpadded)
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


def read_calibration_data(data: Any, model: nn.Module, processor: Any, options: DataOptions) -> CalibrationData:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(options.seed)  # a DataLoader shuffles with it
        samples, reading = _read_samples(open_source(data, "train"), model, processor, options)
    if not samples:
        raise OBCError("The calibration data is empty, or all its rows are blank. Pass some samples.")
    samples = with_decoder_inputs(model, samples)
    batches = make_batches(model, samples, options.batch_size)
    if not batches.full:
        raise OBCError("The calibration data is all padding. Check its attention masks.")
    if options.augment and not any(map(is_images, batches.full[0].tensors())):
        raise OBCError("augment flips and crops images, and this data has none. Leave it at 0.")
    summary = summarize(batches.full, reading, processor)
    warn_if_alike(samples, summary)
    return CalibrationData(batches.full, batches.unpadded, summary, options.augment, options.seed, read=samples)


def _read_samples(
    source: Source, model: nn.Module, processor: Any, options: DataOptions
) -> tuple[list[Batch], Reading]:
    signature = Signature(model)
    reader = RowReader(signature, processor, keeps_raw=bool(options.columns))
    is_of_batches = isinstance(source, Items) and not isinstance(source, Examples) and not reader.holds_examples(source)
    items = iter(source) if is_of_batches else source.draw(options.num_samples, options.seed)
    head, rows = peek(reader.rows(source, items), ITEMS_LOOKED_AT)
    reading = choose_reading([row for row in head if isinstance(row, RawRow)], signature, options.columns)
    encoder = SampleEncoder(model, processor, reading, options.max_length, source.folder)
    samples = _first(map(encoder.encode, rows), options.num_samples)
    if isinstance(source, Whole):
        samples = list(_divided(samples, options.batch_size))
    return samples, reading


def _first(samples: Iterable[Batch | None], count: int) -> list[Batch]:
    """Take `count` samples, and skip blank rows. A batch that cannot be split is taken whole."""
    taken, wanted, blanks = [], count, 0
    for sample in samples:
        if sample is None or not sample.size:
            blanks += 1
            continue
        taken.append(next(sample.split(wanted)) if sample.size > wanted else sample)
        wanted -= sample.size
        if wanted <= 0:
            break
    if taken and blanks > count - wanted:
        warn(f"{blanks} rows were skipped because their input is blank. If it is in another column, pass columns.")
    return taken


def _divided(samples: list[Batch], batch_size: int | None) -> Iterator[Batch]:
    """Split the one batch in which all the examples came."""
    for sample in samples:
        size = 1 if isinstance(sample, Sample) else batch_size or comfortable_size(next(sample.split(1)))
        yield from sample.split(size)
