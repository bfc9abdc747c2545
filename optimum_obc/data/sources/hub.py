"""A dataset on the Hub, streamed so that the traffic follows the samples and not its size."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import datasets

from ...errors import OBCError, first_line, listed, warn
from ..names import find_column, spellings_of
from .files import DOCUMENTS, KINDS, TABLES, suffix_of
from .source import Examples, Source, Stream

_POOL = 8  # samples are drawn from this many times their number
_LEAST_POOL = 1000  # rows, since neighbouring rows often come from one document


class HubStream(Stream):
    """Its files are taken in a random order, and samples are drawn from a pool of their first rows."""

    def __iter__(self) -> Iterator[Any]:
        with _explained("The Hub stopped sending the dataset"):
            yield from self.items

    def draw(self, count: int, seed: int, least: int | None = None) -> Iterator[Any]:
        with _explained("The Hub stopped sending the dataset"):
            yield from self.items.shuffle(seed=seed, buffer_size=max(_POOL * count, _LEAST_POOL))


def open_hub(source: str, split: str) -> Source:
    """`source` is `name` or `name:configuration`."""
    name, _, configuration = source.partition(":")
    if not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) or suffix_of(Path(name)) in (*DOCUMENTS, *TABLES):
        raise OBCError(f"There is no such file or folder. Pass a Hub id, or the path of {KINDS}.")
    with _explained("There is no such file or folder, and the Hub did not give it"):
        if re.search(r"[\[+]", split):
            warn(f"The split {split!r} cannot be streamed, so all of {name} is downloaded. Name a whole split.")
            return Examples.of_dataset(datasets.load_dataset(name, configuration or None, split=split))
        splits = datasets.load_dataset(name, configuration or None, streaming=True)
    chosen = find_column(splits, split, *spellings_of(split))
    if chosen is None:
        raise OBCError(f"It has no split {split!r}, only {listed(map(repr, splits))}. Choose one of them.")
    return HubStream(splits[chosen])


@contextmanager
def _explained(problem: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # from datasets, the client, its HTTP library, or the operating system
        raise OBCError(
            f"{problem} ({first_line(error)}). Check the name and the network, or pass a local file."
        ) from error
