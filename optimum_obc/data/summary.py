"""What was read, in words, so that a misread shows before the work starts."""

from collections import Counter
from itertools import chain, islice
from typing import Any

import torch

from ..batches.batch import SOURCE_MASKS, TARGET_MASKS, Batch, real_positions
from ..batches.calibration import DataSummary
from ..errors import warn
from .columns import Reading

_EXCERPT = 100  # characters
_SAMPLES_COMPARED = 256  # enough to notice that nearly all are alike


def summarize(batches: list[Batch], reading: Reading, processor: Any) -> DataSummary:
    example = batches[len(batches) // 2]
    columns, parts = list(reading.columns.values()), [f" as the {part}" for part in reading.columns]
    if not columns:
        columns = [key for key, value in example.kwargs.items() if isinstance(value, torch.Tensor)]
        parts = [""] * len(columns)
    samples, tokens = sum(batch.size for batch in batches), sum(map(_tokens_in, batches))
    return DataSummary(columns, parts, samples, tokens, len(batches), _excerpt(example, processor))


def warn_if_alike(samples: list[Batch], summary: DataSummary) -> None:
    singles = islice(chain.from_iterable(sample.split(1) for sample in samples), _SAMPLES_COMPARED)
    counts = Counter(hash(tuple(map(_bytes_of, sample.tensors()))) for sample in singles)
    total = counts.total()
    if total > 1 and (10 * len(counts) <= total or max(counts.values()) >= 0.8 * total):
        warn(
            f"The samples are nearly all alike: only {len(counts)} of {total} differ. {summary} "
            "Check that the right column is read, and name another with columns."
        )


def _bytes_of(x: torch.Tensor) -> bytes:
    return bytes(x.contiguous().reshape(-1).view(torch.uint8).numpy())


def _tokens_in(batch: Batch) -> int:
    count = 0
    for key, masks in (("input_ids", SOURCE_MASKS), ("decoder_input_ids", TARGET_MASKS)):
        if isinstance(batch.kwargs.get(key), torch.Tensor):
            real = real_positions(batch.kwargs, masks)
            count += batch.kwargs[key].numel() if real is None else int(real.sum())
    return count


def _excerpt(batch: Batch, processor: Any) -> str:
    """Decode the tokens, since they are what the model sees. Other inputs are described by their shapes."""
    tokenizer = getattr(processor, "tokenizer", processor)
    ids = batch.kwargs.get("input_ids", batch.kwargs.get("decoder_input_ids"))
    shapes = [f"a tensor of {list(x.shape[1:])}" for x in batch.tensors() if x.is_floating_point()]
    if not isinstance(ids, torch.Tensor) or ids.ndim != 2:
        return ", ".join(shapes or [f"a tensor of {list(x.shape[1:])}" for x in batch.tensors()]) + "."
    real = real_positions(batch.kwargs, SOURCE_MASKS if "input_ids" in batch.kwargs else TARGET_MASKS)
    start = (ids[0] if real is None or real.shape != ids.shape else ids[0][real[0]])[:_EXCERPT].clamp(min=0).tolist()
    text = tokenizer.decode(start) if hasattr(tokenizer, "decode") else " ".join(map(str, start))
    return ", ".join([*shapes, repr(text[:_EXCERPT] + "…" * (len(text) > _EXCERPT))])
