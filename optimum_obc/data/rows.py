"""Step 2: a source's items as rows. A row holds either raw columns, or tensors that are ready for the model."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batches.signature import LABELS, MASKS, Signature
from ..errors import OBCError, listed
from .contents import Cell, Content, are_words, cells_of, content_of
from .names import find_column
from .sources import Source
from .sources.source import Batches, Examples, Stream

ITEMS_LOOKED_AT = 100  # to tell what kind the data is. A few blank rows then cannot mislead.
# The column that an item goes into when it comes without a name.
_COLUMNS = {Content.IMAGE: "image", Content.AUDIO: "audio", Content.CONVERSATION: "messages", Content.WORDS: "tokens"}


@dataclass(frozen=True)
class RawRow:
    """One example for the processor, by column."""

    cells: dict[str, Cell]

    @classmethod
    def of(cls, columns: Mapping[Any, Any]) -> "RawRow":
        return cls(cells_of(columns))

    def value(self, name: str) -> Any:
        """Return None if the column is absent or blank."""
        cell = self.cells.get(find_column(self.cells, name))
        return None if cell is None or cell.content == Content.BLANK else cell.value


@dataclass(frozen=True)
class TensorRow:
    """One example as model inputs, with a batch axis of one."""

    inputs: tuple[Tensor, ...] | dict[str, Any]


@dataclass(frozen=True)
class TensorRows(TensorRow):
    """Model inputs that the user has batched."""


Row = RawRow | TensorRow


class RowReader:
    """Tells examples from batches, and raw data from model inputs."""

    def __init__(self, signature: Signature, processor: Any, keeps_raw: bool) -> None:
        """With `keeps_raw`, a row is read by its columns even if it also holds model inputs."""
        self._signature, self._processor, self._keeps_raw = signature, processor, keeps_raw

    def rows(self, source: Source, items: Iterable[Any]) -> Iterator[Row]:
        """`items` are some or all of the source's."""
        if isinstance(source, Batches):
            return chain.from_iterable(map(self._batch, items))
        head, items = peek(items, ITEMS_LOOKED_AT)
        items = map(_with_named_strings(head), items)
        if isinstance(source, Examples | Stream):
            return chain.from_iterable(map(self._example, items))
        return chain.from_iterable(
            self._example(item) if self.is_example(item) else self._batch(item) for item in items
        )

    def holds_examples(self, source: Source) -> bool:
        """Return whether a list holds examples, which are drawn at random, and not batches, which keep their order."""
        head = peek(source, ITEMS_LOOKED_AT)[0]
        return not head or self.is_example(_with_named_strings(head)(head[0]))

    def is_example(self, item: Any) -> bool:
        """Return whether an item's form shows that it is one example, and not a batch."""
        if isinstance(item, Mapping):
            if "input_ids" in item:
                return np.ndim(item["input_ids"][:1]) == 1
            if any(isinstance(value, Tensor) and value.ndim > 1 for value in item.values()):
                return False
            has_single_value = any(self._is_raw(value) or isinstance(value, Mapping) for value in item.values())
            return has_single_value or _is_one_list(item)
        if isinstance(item, list | tuple) and item and not self._is_raw(item):
            if isinstance(item[0], int | float):
                return True
            return len(item) == 2 and self._is_raw(item[0]) and content_of(item[0]) != content_of(item[1])
        is_token_ids = isinstance(item, Tensor | np.ndarray) and item.ndim == 1 and self._signature.main == "input_ids"
        return is_token_ids or self._is_raw(item)

    def _is_raw(self, value: Any) -> bool:
        content = content_of(value)
        if isinstance(value, list | tuple) and content == Content.IMAGE:  # alone in its row, as in a TensorDataset
            return self._is_raw(value[0])
        if isinstance(value, Tensor | np.ndarray | list | tuple) and content == Content.AUDIO:
            return self._processor is not None and self._signature.takes(content) and bool(self._signature.main)
        if isinstance(value, Tensor | np.ndarray):
            is_wanted = self._processor is not None and (value.ndim == 3 or self._signature.takes(Content.IMAGE))
            return content == Content.IMAGE and is_wanted and "uint" in str(value.dtype)
        return content not in (Content.NUMBERS, Content.OTHER, Content.TEXTS, Content.WORDS)

    def _example(self, item: Any) -> Iterator[Row]:
        if self._is_raw(item):
            yield RawRow.of({_COLUMNS.get(content_of(item), "text"): item})
        elif isinstance(item, Mapping):
            inputs = self._model_inputs(item)
            yield TensorRow(_with_batch_axis(inputs)) if inputs else RawRow.of(item)
        elif isinstance(item, Tensor | np.ndarray) or _is_list(item) and isinstance(item[0], int | float):
            yield TensorRow(_with_batch_axis((_tensor(item),)))
        elif not _is_list(item):
            raise _unreadable(item)
        elif content_of(item) == Content.TEXTS:
            yield from self._batch(item)
        elif self._is_raw(item[0]):  # (input, label), or (image, caption)
            second = "text" if content_of(item[0]) != Content.TEXT and isinstance(item[-1], str) else "label"
            yield RawRow.of({second: item[-1], _COLUMNS.get(content_of(item[0]), "text"): item[0]})
        elif _is_numeric(item[0]):
            yield TensorRow(_with_batch_axis(tuple(_tensor(value) for value in item if _is_numeric(value))))
        else:  # (inputs, label)
            yield from self._example(item[0])

    def _batch(self, item: Any) -> Iterator[Row]:
        if self._is_raw(item):  # from a DataLoader that does not batch
            yield from self._example(item)
        elif isinstance(item, Mapping):
            yield from self._batch_of_columns(item)
        elif isinstance(item, Tensor | np.ndarray):
            if item.ndim and len(item) and self._is_raw(item[0]) and self._signature.main != "input_values":
                yield from chain.from_iterable(map(self._example, item))
            else:
                yield TensorRows((_tensor(item),))
        elif not _is_list(item):
            raise _unreadable(item)
        elif self._is_raw(item[0]) or isinstance(item[0], Mapping) and self.is_example(item[0]):
            yield from chain.from_iterable(map(self._example, item))
        elif isinstance(item[0], Tensor | np.ndarray):
            yield TensorRows(tuple(_tensor(value) for value in item if _is_numeric(value)))
        elif len(item) == 2 and all(isinstance(part, tuple) and isinstance(part[0], str) for part in item):
            yield from self._batch_of_columns({"text": item[0], "text_pair": item[1]})  # as a DataLoader collates pairs
        elif isinstance(item[-1], type(item[0])) and self.is_example(item[0]):
            yield from chain.from_iterable(map(self._example, item))
        else:  # (inputs, labels)
            yield from self._batch(item[0])

    def _batch_of_columns(self, item: Mapping[Any, Any]) -> Iterator[Row]:
        inputs = {} if any(map(_is_ragged, item.values())) else self._model_inputs(item)
        if inputs:
            yield TensorRows(inputs)
            return
        columns = {key: value for key, value in item.items() if hasattr(value, "__len__") and not self._is_raw(value)}
        lengths = {len(column) for column in columns.values()}
        if len(lengths) != 1:
            sizes = listed(f"{key!r} has {len(column)}" for key, column in columns.items())
            raise OBCError(f"The columns of a batch must be lists of one length, but {sizes or 'it has none'}.")
        for values in zip(*columns.values(), strict=True):
            yield from self._example(dict(zip(columns, values, strict=True)))

    def _model_inputs(self, item: Mapping[Any, Any]) -> dict[str, Any]:
        """Return those of the item's values that go to the model as they are, or nothing if it is raw data."""
        names = self._signature.names
        numeric = {key: value for key, value in item.items() if _is_numeric(value)}
        if self._keeps_raw:
            return {}
        if numeric.keys() & names.keys() - {*LABELS, *MASKS}:
            options = {key: x for key, x in item.items() if key in names and isinstance(x, bool | int | float)}
            return options | {key: _tensor(x) for key, x in numeric.items() if key in (*names, *MASKS, "labels")}
        if not numeric or any(self._is_raw(value) or not _is_numeric(value) for value in _cells(item)):
            return {}
        if self._signature.takes_any_keyword and self._signature.config is None:
            return {key: _tensor(value) for key, value in numeric.items()}
        raise OBCError(
            f"The data has the keys {listed(map(repr, item))}, but the model takes {listed(map(repr, names))}. "
            "Rename them, or pass raw text or images with a processor."
        )


def peek(items: Iterable[Any], count: int) -> tuple[list[Any], Iterator[Any]]:
    """Return the first items, and an iterator that still yields all of them. Tensors need no looking ahead."""
    stream, head = iter(items), []
    for item in islice(stream, count):
        head.append(item)
        values = list(item.values()) if isinstance(item, Mapping) else item if _is_list(item) else [item]
        if isinstance(item, TensorRow) or any(isinstance(value, Tensor) and value.ndim > 1 for value in values):
            break
    return head, chain(head, stream)


def _with_named_strings(head: list[Any]) -> Any:
    """Return a function that names lists of strings as pairs or as words. Only many of them show which they are."""
    lists = [item for item in head if _is_strings(item)]
    are_pairs = all(len(item) == 2 for item in lists)
    strings = [text for item in lists for text in item if text]
    are_sentences = not are_pairs and are_words(strings) and all(content_of(x) == Content.TEXT for x in strings[:9])

    def named(item: Any) -> Any:
        if not _is_strings(item):
            return item
        if len(item) == 2 and (are_pairs or isinstance(item, tuple)) and not are_sentences:
            first = _COLUMNS.get(content_of(item[0]))
            return {first: item[0], "text": item[1]} if first else {"text": item[0], "text_pair": item[1]}
        return {"tokens": item} if are_sentences else item

    return named


def _is_list(item: Any) -> bool:
    return isinstance(item, list | tuple) and bool(item)


def _is_strings(item: Any) -> bool:
    if not _is_list(item):
        return False
    return all(isinstance(value, str | None) for value in item) and any(value is not None for value in item)


def _is_one_list(item: Mapping[Any, Any]) -> bool:
    """Return whether a dict of lists is one sentence's words, or one conversation, and not a batch."""
    contents = {str(key).lower(): content_of(value) for key, value in item.items()}
    return Content.CONVERSATION in contents.values() or Content.WORDS in (contents.get("tokens"), contents.get("words"))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and (isinstance(value[0], int | float) or _is_numeric(value[0]))
    return isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")


def _is_ragged(value: Any) -> bool:
    return _is_list(value) and _is_numeric(value[0]) and len({tuple(np.shape(part)) for part in value}) > 1


def _cells(item: Mapping[Any, Any]) -> list[Any]:
    """Return a row's values, or the first of each column of a batch, apart from single numbers."""
    firsts = (value[0] if _is_list(value) and _is_numeric(value[0]) else value for value in item.values())
    return [value for value in firsts if not isinstance(value, int | float)]


def _tensor(value: Any) -> Tensor:
    try:
        if isinstance(value, list | tuple) and isinstance(value[0], Tensor):
            return torch.stack(list(value), min(1, value[0].ndim)).cpu()  # a DataLoader collates lists by position
        return value.detach().cpu() if isinstance(value, Tensor) else torch.tensor(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise OBCError(f"A batch cannot be made into a tensor ({error}). Pad it, or pass one row at a time.") from error


def _with_batch_axis(inputs: Any) -> Any:
    """Copy each tensor, since a view would keep the whole of a dataset's tensor alive."""
    if isinstance(inputs, tuple):
        return tuple(value.clone()[None] for value in inputs)
    return {key: value.clone()[None] if isinstance(value, Tensor) else value for key, value in inputs.items()}


def _unreadable(item: Any) -> OBCError:
    return OBCError(
        f"The data cannot hold {type(item).__name__}. "
        "Pass texts, images, sounds, tensors, dicts of model inputs, or (inputs, labels) pairs."
    )
