"""The user's data, in any form, as a list of batches that can be read many times."""

import os
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import datasets
import numpy as np
import torch
from torch import Tensor

from ..config.level import is_count
from ..errors import OBCError, first_line
from . import files, padding
from .batch import Batch, is_images
from .items import Reader

_HELD_SHARE = 8
_DATASETS = (datasets.Dataset, datasets.IterableDataset)


@dataclass(frozen=True)
class Calibration:
    originals: list[Batch]
    augment: int = 0
    seed: int = 0

    @property
    def samples(self) -> int:
        return sum(batch.size for batch in self.originals)

    @property
    def batches(self) -> list[Batch]:
        return self._augmented(self.originals)

    @property
    def typical(self) -> Batch:
        return self.originals[len(self.originals) // 2]

    def divided(self) -> tuple[list[Batch], list[Batch]]:
        """Batches to learn a correction from, and an eighth held aside to judge it by, if there is enough."""
        batches = self.originals
        if len(batches) == 1:
            cut = batches[0].size - max(1, batches[0].size // _HELD_SHARE)
            if not cut:
                return self.batches, []
            return self._augmented([batches[0].part(0, cut)]), [batches[0].part(cut, batches[0].size)]
        held = batches[min(_HELD_SHARE, len(batches)) // 2 :: _HELD_SHARE]
        return self._augmented([batch for batch in batches if batch not in held]), held

    def _augmented(self, batches: list[Batch]) -> list[Batch]:
        seeds = random.Random(self.seed)
        return batches + [replace(b, seed=seeds.getrandbits(62)) for _ in range(self.augment) for b in batches]


def spaced(batches: Sequence[Batch], most: int) -> list[Batch]:
    """At most so many batches, evenly spread over the list."""
    count = min(most, len(batches))
    return [batches[(2 * i + 1) * len(batches) // (2 * count)] for i in range(count)]


def prepare(
    data: Any, reader: Reader, num_samples: int, batch_size: int | None, augment: int, seed: int
) -> Calibration:
    counts = ("num_samples", num_samples, 1), ("augment", augment, 0), ("seed", seed, 0)
    optional = ("batch_size", batch_size, 1), ("max_length", reader.max_length, 1)
    for name, value, least in (*counts, *(item for item in optional if item[1] is not None)):
        if not is_count(value, least):
            raise OBCError(f"{name}={value!r} is not accepted: it must be a whole number, {least} or more.")

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)  # a DataLoader shuffles with it
        singles, batches = _collect(_items(data, reader, num_samples, batch_size, seed), reader, num_samples)
    if not singles and not batches:
        raise OBCError("The calibration data is empty, or all its rows are blank. Pass some samples.")

    masked = [batch for batch in batches if padding.has_masks(batch)]
    samples = [sample for batch in singles + masked for sample in padding.unpadded(batch)]
    plain = [part for b in batches if b not in masked for part in (b.split(batch_size) if batch_size else [b])]
    result = _called(padding.regrouped(samples, batch_size) + plain, reader)
    if not result:
        raise OBCError("The calibration data is all padding. Check its attention masks.")
    if not hasattr(reader.model, "main_input_name") and samples and not _runs(result[0], reader):
        # A module of the user's own may be written for one length, or with the batch on another axis.
        kept = [
            replace(b, padding=padding.real_positions(b.kwargs))
            for b in padding.regrouped(singles, batch_size) + masked
        ]
        result = _called(kept + plain, reader)
    if augment and not any(map(is_images, result[0].tensors())):
        raise OBCError("augment flips and crops images, and this data has none. Leave it at 0.")
    return Calibration(result, augment, seed)


def _called(batches: list[Batch], reader: Reader) -> list[Batch]:
    return [replace(batch, kwargs=reader.accepted(batch)) for batch in batches]


def _runs(batch: Batch, reader: Reader) -> bool:
    try:
        batch.run(reader.model)
    except (RuntimeError, ValueError, IndexError, AssertionError):
        return False
    return True


def _collect(items: Iterable[tuple[Any, bool]], reader: Reader, wanted: int) -> tuple[list[Batch], list[Batch]]:
    singles: list[Batch] = []
    batches: list[Batch] = []
    for item, is_sample in items:
        for batch, is_single in reader.read(item, is_sample):
            if batch.size:
                (singles if is_single else batches).append(batch if batch.size <= wanted else batch.part(0, wanted))
            wanted -= batch.size
            if wanted <= 0:
                return singles, batches
    return singles, batches


def _items(data: Any, reader: Reader, wanted: int, batch_size: int | None, seed: int) -> Iterator[tuple[Any, bool]]:
    """Rows that can be indexed are drawn at random. Batches and streams are read from their start."""
    if isinstance(data, str | os.PathLike):
        data = files.read_dataset(data, "train")
    if isinstance(data, datasets.DatasetDict | datasets.IterableDatasetDict):
        raise OBCError(f'The data has several splits ({", ".join(map(str, data))}). Pass one, such as data["train"].')
    if isinstance(data, np.ndarray) and data.dtype == np.uint8 and reader.processor:
        data = list(data)
    if isinstance(data, Tensor | np.ndarray | Mapping) or (isinstance(data, tuple) and _is_pair(data)):
        for batch, is_single in reader.read(data, False):  # all the samples in one piece
            size = batch_size or padding.comfortable_size(batch.part(0, 1))
            for part in [batch] if is_single else batch.split(size):
                yield part.kwargs or part.args, False
        return

    is_map = isinstance(data, torch.utils.data.Dataset) and not isinstance(data, torch.utils.data.IterableDataset)
    of_rows = is_map or isinstance(data, _DATASETS)
    if isinstance(data, datasets.arrow_dataset.Column):
        data = list(data)
    if is_map or isinstance(data, datasets.Dataset | list | tuple):
        order = list(range(len(data)))
        if len(order) > wanted and (of_rows or reader.is_sample(data[0])):
            random.Random(seed).shuffle(order)
        data = map(data.__getitem__, order)
    try:
        stream = iter(data)
    except TypeError as error:
        raise OBCError(
            f"Calibration data must be a dataset, a list or another iterable ({first_line(error)}). "
            "Pass a few hundred samples like those that the model will see."
        ) from error
    for item in stream:
        yield item, of_rows or reader.is_sample(item)


def _is_pair(data: tuple[Any, ...]) -> bool:
    """Whether this is one `(inputs, labels)` pair, and not a tuple of batches."""
    if len(data) != 2 or not isinstance(data[1], Tensor):
        return False
    return not isinstance(data[0], Tensor) or data[0].shape[1:] != data[1].shape[1:]
