"""Finding the rows in a JSON file: one on each line, a list, a list under a key, columns, or SQuAD's nesting."""

import codecs
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import ijson

from ...errors import OBCError, first_line, listed
from .. import names
from ..contents import is_conversation
from .source import Files
from .text import PADDING, check_text, open_bytes, open_text

_MOST_NESTING = 100  # levels of lists and objects
_MOST_KEYS = 100  # an object with more holds rows, not columns
_OPENS = {"start_array": 1, "start_map": 1, "end_array": -1, "end_map": -1}
_SURROGATE_ESCAPE, _SURROGATE = re.compile(r"\\u[dD][89a-fA-F]"), re.compile("[\ud800-\udfff]")
Reader = Callable[[], Iterator[Any]]


def open_json(path: Path, split: str) -> Files:
    check_text(path, has_lines=False)
    read = _reader_for(path, split)
    return Files(lambda: chain.from_iterable(map(_unnested, read())), path)


def _reader_for(path: Path, split: str) -> Reader:
    if _has_a_row_on_each_line(path):
        check_text(path)
        return partial(_lines, path)
    kinds = _outline(path)
    if not kinds:
        return partial(_values, path, "" if is_conversation(list(islice(_values(path, "item"), 1))) else "item")
    firsts = {key: next(_values(path, f"{key}.item"), None) for key, kind in kinds.items() if kind == "start_array"}
    objects = [key for key, kind in kinds.items() if kind == "start_map"]
    if _is_one_row(kinds, firsts):
        return partial(_values, path, "")
    if "columns" in firsts and isinstance(firsts.get("data"), list):  # pandas' orient="split"
        header = list(map(str, _values(path, "columns.item")))
        return lambda: (dict(zip(header, cells, strict=False)) for cells in _values(path, "data.item"))
    if key := _key_of_rows(firsts, split):
        return partial(_values, path, f"{key}.item")
    if columns := {key: partial(_values, path, f"{key}.item") for key in firsts if firsts[key] is not None}:
        return partial(_zipped, columns)
    if objects and all(next(_members(path, key), ("0",))[0].isdecimal() for key in objects):  # pandas' default
        return partial(_zipped, {key: partial(_values_by_key, path, key) for key in objects})
    return partial(_values_by_key if len(objects) in (0, len(kinds)) else _values, path, "")


def _has_a_row_on_each_line(path: Path) -> bool:
    """A document that is spread over lines leaves its first one open."""
    with open_text(path) as text:
        pieces = iter(partial(text.readline, 1 << 16), "")  # a document may be one huge line
        ends = (piece.strip(PADDING)[-1:] for piece in pieces if piece.endswith("\n"))
        first = next(filter(None, ends), "")
        return first in ("}", "]", '"') and text.read(1 << 16).strip(PADDING)[:1] in ("{", "[", '"')


def _outline(path: Path) -> dict[str, str]:
    """Return the first event of each value in the outermost object. A list has none."""
    kinds, key, depth = dict[str, str](), None, 0
    with _opened(path) as file:
        for event, value in ijson.basic_parse(file):
            if depth == 1 and key is not None and len(kinds) < _MOST_KEYS:
                kinds[key] = event
            key = value if event == "map_key" else None
            depth += _OPENS.get(event, 0)
            if depth > _MOST_NESTING:
                raise OBCError(f"It is nested deeper than the limit of {_MOST_NESTING} levels. Flatten it.")
    return kinds


def _is_one_row(kinds: dict[str, str], firsts: dict[str, Any]) -> bool:
    """Return whether an object is the only line of a JSON Lines file."""
    singles = [key for key, kind in kinds.items() if kind not in _OPENS]
    has_words = isinstance(firsts.get(names.find_column(firsts, *names.WORDS, "input_ids")), str | int)
    has_input = (
        has_words or any(is_conversation([x]) for x in firsts.values()) or names.find_column(singles, *names.INPUTS)
    )
    return bool(has_input) or (len(singles) == len(kinds) and not all(map(str.isdecimal, kinds)))


def _key_of_rows(firsts: dict[str, Any], split: str) -> str | None:
    """Return the key of the list that holds the rows, or nothing if the lists are columns."""
    splits = [key for key in firsts if names.splits_in(key) == {names.plain(key)}]
    are_columns = len(firsts) > 1 and names.find_column(firsts, *names.INPUTS)
    of_rows = [] if are_columns else [key for key, first in firsts.items() if isinstance(first, dict)]
    key = names.find_column(splits, *names.spellings_of(split)) if splits else names.find_column(firsts, "data", "rows")
    if key is None and (splits or len(of_rows) > 1):
        raise OBCError(f"It holds the lists {listed(map(repr, firsts))}, and none is {split!r}. Save one as a file.")
    return key or next(iter(of_rows), None)


def _lines(path: Path) -> Iterator[Any]:
    with open_text(path) as text:
        for number, line in enumerate(text, 1):
            try:
                row = json.loads(line.strip(PADDING) or "null")
            except (ValueError, RecursionError) as error:
                raise OBCError(f"Its line {number} is not valid JSON ({first_line(error)}). Mend it.") from error
            if _SURROGATE_ESCAPE.search(line) and (half := _SURROGATE.search(json.dumps(row, ensure_ascii=False))):
                half_escape = ascii(half[0]).strip("'")
                raise OBCError(f"Its line {number} holds {half_escape}, which is half of a character. Remove it.")
            yield row


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Yield bytes for ijson, which streams a document and takes no byte order mark."""
    with open_bytes(path) as file:
        file.seek(len(codecs.BOM_UTF8) if file.peek(3).startswith(codecs.BOM_UTF8) else 0)
        try:
            yield file
        except (ijson.JSONError, ValueError) as error:
            raise OBCError(f"It is not valid JSON ({' '.join(str(error).split())[:200]}). Mend that place.") from error


def _values(path: Path, prefix: str) -> Iterator[Any]:
    with _opened(path) as file:
        yield from ijson.items(file, prefix, use_float=True)


def _members(path: Path, prefix: str) -> Iterator[tuple[str, Any]]:
    with _opened(path) as file:
        yield from ijson.kvitems(file, prefix, use_float=True)


def _values_by_key(path: Path, prefix: str) -> Iterator[Any]:
    return (value for _, value in _members(path, prefix))


def _zipped(columns: Mapping[str, Reader]) -> Iterator[dict[str, Any]]:
    try:
        for cells in zip(*(read() for read in columns.values()), strict=True):
            yield dict(zip(columns, cells, strict=True))
    except ValueError as error:
        raise OBCError(f"Its columns {listed(map(repr, columns))} differ in length. Fill them all.") from error


def _unnested(row: Any) -> list[Any]:
    """Return the questions in one of SQuAD's articles. Any other row stays as it is, unless it is blank."""
    parts = row.get("paragraphs") if isinstance(row, dict) else None
    if not (isinstance(parts, list) and any(isinstance(part, dict) and "qas" in part for part in parts)):
        return [row] if row else []
    try:
        return [
            {"id": qa.get("id"), "question": qa["question"], "context": part["context"], "answers": qa.get("answers")}
            for part in parts
            for qa in part["qas"]
        ]
    except (KeyError, TypeError, AttributeError) as error:
        raise OBCError(f"It looks like SQuAD, but an entry lacks {error}. Mend that entry.") from error
