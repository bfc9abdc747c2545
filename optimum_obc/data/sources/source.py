"""The kinds of source. They differ in how items can be drawn, and in what an item is."""

import random
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, tee
from pathlib import Path
from typing import Any

from ...errors import OBCError, naming
from ..contents import Content

_SPARE_ROWS = 128  # drawn beyond those asked for, since some may be blank


class Source:
    """Any iterable, read from its start. Each item is an example or a batch, as its form shows."""

    folder = Path()  # where the relative paths of images and sounds start
    features: Any = None  # the column types of a Hugging Face dataset

    def __init__(self, items: Any) -> None:
        self.items = items

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)

    def draw(self, count: int, seed: int, least: int | None = None) -> Iterator[Any]:
        """Yield items in the order in which to use them, for a reader who will stop after about `count`.

        One who may stop sooner says after how many at the `least`.
        """
        return iter(self)

    def suited_to(self, takes: Callable[[Content], bool]) -> "Source":
        """Return the part of this that a model can take, if it holds several kinds of data."""
        return self

    def subset(self, count: int) -> "Examples":
        """Return at most `count` examples that stand for the whole."""
        subset = Examples(list(self._spread(count)))
        subset.folder, subset.features = self.folder, self.features
        return subset

    def _spread(self, count: int) -> Iterable[Any]:
        return islice(self.draw(count, 0), count)


class Batches(Source):
    """A `DataLoader`, whose items are batches."""


class Whole(Source):
    """One tensor or dict that holds all the examples."""

    def __iter__(self) -> Iterator[Any]:
        yield self.items


class Items(Source):
    """A list, or anything else with a length and indices. It is drawn from at random."""

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        return self.pick(range(len(self)))

    def pick(self, indices: Sequence[int]) -> Iterator[Any]:
        return (self.items[index] for index in indices)

    def draw(self, count: int, seed: int, least: int | None = None) -> Iterator[Any]:
        order = array("I", range(len(self)))
        if len(order) > (least or count):
            random.Random(seed).shuffle(order)
        start, size = 0, count + _SPARE_ROWS
        while start < len(order):
            yield from self.pick(order[start : start + size])
            start, size = start + size, 2 * size

    def _spread(self, count: int) -> Iterable[Any]:
        count = min(count, len(self))
        return self.pick([index * len(self) // count for index in range(count)])


class Examples(Items):
    """A dataset, whose items are single examples. Its tensors have no batch axis."""

    @classmethod
    def of_dataset(cls, dataset: Any) -> "Examples":
        source = cls(undecoded(dataset))
        source.features = dataset.features
        return source


class Stream(Source):
    """A streaming dataset of single examples, read in its own order."""

    def __init__(self, dataset: Any) -> None:
        super().__init__(undecoded(dataset))
        self.features = dataset.features


class Files(Examples):
    """Examples on disk. One pass counts them and another keeps those drawn, so only those are ever held.

    A file therefore gives the same samples as a list of its rows would.
    """

    def __init__(self, read: Callable[[], Iterator[Any]], path: Path, features: Any = None) -> None:
        self._read, self._path, self.features = read, path, features
        self._count: int | None = None
        self.folder = path if path.is_dir() else path.parent
        if not any(True for _ in read()):
            raise OBCError("It has no rows. Pass a file with some samples.")

    def __iter__(self) -> Iterator[Any]:
        with naming(f"Cannot read the dataset {self._path}"):
            yield from self._read()

    def __len__(self) -> int:
        if self._count is None:
            self._count = sum(1 for _ in self)
        return self._count

    def pick(self, indices: Sequence[int]) -> Iterator[Any]:
        wanted = set(indices)
        rows = enumerate(islice(self, max(wanted) + 1))
        found = {index: row for index, row in rows if index in wanted}
        return (found[index] for index in indices)


class Lines(Files):
    """The lines of a text file."""


class Lazy:
    """A row for each key, made when it is asked for."""

    def __init__(self, keys: Sequence[Any], row: Callable[[Any], dict[str, Any]]) -> None:
        self._keys, self._row = keys, row

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self._row(self._keys[index])


class Remembered:
    """A generator that can be read more than once."""

    def __init__(self, items: Iterator[Any]) -> None:
        self._items = items

    @classmethod
    def of(cls, data: Any) -> Any:
        return cls(data) if isinstance(data, Iterator) else data

    def __iter__(self) -> Iterator[Any]:
        self._items, fresh = tee(self._items)
        return fresh


def undecoded(dataset: Any) -> Any:
    """Leave images and sounds as paths or bytes, so that they are decoded in one place, and only if used."""
    import datasets

    formatting = dataset.format["type"] if isinstance(dataset, datasets.Dataset) else None
    if formatting == "custom":  # the user's transform expects them decoded
        return dataset
    for name, feature in (dataset.features or {}).items():
        is_media = isinstance(feature, datasets.Audio | datasets.Image)
        # A stream's own maps run after its decoding, and may need it.
        if is_media and feature.decode and (isinstance(feature, datasets.Audio) or hasattr(dataset, "__len__")):
            dataset = dataset.cast_column(name, type(feature)(decode=False))
    return dataset
