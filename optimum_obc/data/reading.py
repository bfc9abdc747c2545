"""Reading calibration data: each step, from whatever the user passed to batches that can be read many times."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import torch
from torch import nn

from ..batches.batch import Batch, Sample, is_images
from ..batches.batching import comfortable_size, make_batches, trial_size
from ..batches.calibration import LEAST_SAMPLES, USUAL_SAMPLES, CalibrationData
from ..batches.decoder import is_causal_language_model, with_decoder_inputs
from ..batches.signature import Signature
from ..config.options import DataOptions
from ..errors import OBCError, warn
from .chats import Rejected, as_chat, names_instructions
from .columns import Reading, choose_reading
from .rows import ITEMS_LOOKED_AT, RawRow, Row, RowReader, peek
from .samples import SampleEncoder, has_tokenizer
from .sources import Source, open_source
from .sources.source import Examples, Items, Whole
from .summary import summarize, warn_if_alike

_MOST_SAMPLES = 8192  # that are read unless `num_samples` says otherwise, however short they are
Need = Callable[[Batch], float]  # from a batch, to how many samples like its own are wanted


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
    raw_rows = [row for row in head if isinstance(row, RawRow)]
    reading = choose_reading(raw_rows, signature, None if takes_instructions else columns)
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
