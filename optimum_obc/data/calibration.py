"""Calibration data: the four steps, from whatever the user passed to batches that can be read many times."""

import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import torch
from torch import nn

from ..config.options import DataOptions
from ..errors import OBCError, warn
from .batch import Batch, Sample, is_images
from .batching import comfortable_size, make_batches, trial_size
from .chats import Rejected, as_chat, names_instructions
from .columns import Reading, choose_reading
from .decoder import is_causal_language_model, with_decoder_inputs
from .holding_out import hold_out
from .rows import ITEMS_LOOKED_AT, RawRow, Row, RowReader, peek
from .samples import SampleEncoder, has_tokenizer
from .signature import Signature
from .sources import Source, open_source
from .sources.source import Examples, Items, Whole
from .summary import DataSummary, summarize, warn_if_alike

_HELD_SHARE = 8
USUAL_SAMPLES, LEAST_SAMPLES, _MOST_SAMPLES = 1024, 32, 8192
Need = Callable[[Batch], float]  # from a batch, to how many samples like its own are wanted


@dataclass(frozen=True)
class CalibrationData:
    full: list[Batch]  # for collecting statistics
    unpadded: list[Batch]  # the same samples, for a loss
    summary: DataSummary
    augment: int = 0
    seed: int = 0
    held_out: list[Batch] = field(default_factory=list)  # without padding. Nothing is fitted to these.
    read: list[Batch] = field(default_factory=list)  # the samples, before they were batched
    is_rationed: bool = False  # whether its amount was left to us, so that a layer may take only what it needs
    confirming: list[Batch] = field(default_factory=list)  # held out too, by a search for a closeness
    long_texts: list[Batch] = field(default_factory=list)  # joined from the samples, for the statistics alone
    most_tried: float = math.inf  # samples that a trial has the memory for

    @property
    def samples(self) -> int:
        return sum(batch.size for batch in self.full)

    @property
    def batches(self) -> list[Batch]:
        """Where a layer may stop early, any first few of them hold samples of all lengths."""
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


def read_calibration_data(
    data: Any, model: nn.Module, processor: Any, options: DataOptions, need: Need | None = None, echoes: bool = False
) -> CalibrationData:
    """Without `num_samples` among the options, `need` says how much to read. `echoes` is the decoder's."""
    need = None if options.num_samples else need
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(options.seed)  # a DataLoader shuffles with it
        samples, reading = _read_samples(open_source(data, "train"), model, processor, options, need)
    if not samples:
        raise OBCError("The calibration data is empty, or all its rows are blank. Pass some samples.")
    samples = with_decoder_inputs(model, samples, echoes)
    batches = make_batches(model, samples, options.batch_size)
    if not batches.full:
        raise OBCError("The calibration data is all padding. Check its attention masks.")
    if options.augment and not any(map(is_images, batches.full[0].tensors())):
        raise OBCError("augment flips and crops images, and this data has none. Leave it at 0.")
    summary = summarize(batches.full, reading, processor)
    warn_if_alike(samples, summary)
    is_rationed = need is not None and not options.augment
    return CalibrationData(
        batches.full, batches.unpadded, summary, options.augment, options.seed, [], samples, is_rationed
    )


def _read_samples(
    source: Source, model: nn.Module, processor: Any, options: DataOptions, need: Need | None
) -> tuple[list[Batch], Reading]:
    signature = Signature(model)
    source = source.suited_to(signature.takes)
    reader = RowReader(signature, processor, keeps_raw=bool(options.columns))
    is_of_batches = isinstance(source, Items) and not isinstance(source, Examples) and not reader.holds_examples(source)
    count = options.num_samples or USUAL_SAMPLES
    items = iter(source) if is_of_batches else source.draw(count, options.seed, LEAST_SAMPLES if need else None)
    is_chat_model, columns = is_causal_language_model(model), options.columns
    takes_instructions = is_chat_model and (not columns or names_instructions(columns))
    rows: Iterator[Row] = (
        as_chat(x, takes_instructions) if isinstance(x, RawRow) else x for x in reader.rows(source, items)
    )
    head, rows = peek(rows, ITEMS_LOOKED_AT)
    reading = choose_reading(
        [x for x in head if isinstance(x, RawRow)], signature, None if takes_instructions else columns
    )
    if reading.target and not reading.text and not options.columns and not has_tokenizer(processor):
        reading = replace(reading, target=None)  # then the model writes its own transcripts or captions
    encoder = SampleEncoder(model, processor, reading, options.max_length, source.folder)
    samples = _encoded(rows, encoder, blanks := list[None](), rejections := list[Rejected]())
    taken = _as_needed(samples, model, need) if need else _first(samples, count)
    if len(rejections) > len(taken):
        raise rejections[0]
    if rejections:
        warn(f"{len(rejections)} conversations were skipped. {rejections[0]}")
    if taken and len(blanks) > sum(sample.size for sample in taken):
        warn(f"{len(blanks)} rows were skipped because their input is blank. If it is in another column, pass columns.")
    return list(_divided(taken, options.batch_size)) if isinstance(source, Whole) else taken, reading


def _encoded(
    rows: Iterable[Row], encoder: SampleEncoder, blanks: list[None], rejections: list[Rejected]
) -> Iterator[Batch]:
    for row in rows:
        try:
            sample = encoder.encode(row)
        except Rejected as rejection:
            rejections.append(rejection)
            continue
        if sample is None or not sample.size:
            blanks.append(None)
        else:
            yield sample


def _as_needed(samples: Iterator[Batch], model: nn.Module, need: Need) -> list[Batch]:
    """Ask how much is needed, on the first sample, and take that many tokens or pixels."""
    first = list(islice(samples, 1))
    head = [next(batch.split(trial_size(batch))) for batch in first]
    batches = make_batches(model, with_decoder_inputs(model, head)).unpadded
    if not batches:
        return _first(chain(first, samples), USUAL_SAMPLES)
    extent = need(batches[0]) * head[0].extent / head[0].size
    return _first(chain(first, samples), _MOST_SAMPLES, extent)


def _first(samples: Iterable[Batch], count: int, extent: float = math.inf) -> list[Batch]:
    """Take `count` samples, or fewer once they have this extent. A batch that cannot be split is taken whole."""
    taken, size = [], 0
    for sample in samples:
        wanted = math.ceil(min(count - size, max(LEAST_SAMPLES - size, extent * sample.size / sample.extent)))
        taken.append(next(sample.split(wanted)) if sample.size > wanted else sample)
        size, extent = size + taken[-1].size, extent - taken[-1].extent
        if size >= count or (extent <= 0 and size >= LEAST_SAMPLES):
            break
    return taken


def _divided(samples: list[Batch], batch_size: int | None) -> Iterator[Batch]:
    """Split the one batch in which all the examples came."""
    for sample in samples:
        size = 1 if isinstance(sample, Sample) else batch_size or comfortable_size(next(sample.split(1)))
        yield from sample.split(size)
