"""Finding the rows in a JSON file: one on each line, a list, a list under a key, columns, or SQuAD's nesting."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from ...errors import OBCError, listed
from .. import names
from ..contents import is_conversation
from .json_cursor import JsonCursor
from .splits import spellings_of, splits_in
from .text import TextFile

_MOST_MEMBERS = 1000  # an object with more keys than this holds rows, not columns
Reader = Callable[[], Iterator[Any]]


class _Member(NamedTuple):
    """An outline of one value in the file's outermost object."""

    kind: str  # "[", "{", or "" for a single value
    length: int
    first_key: str | None
    first: Any


def json_reader(file: TextFile, split: str) -> Reader:
    """Find the file's layout, and return a function that streams its rows."""
    with file.open() as text:
        cursor = JsonCursor(text)
        kind = cursor.peek()
        members: dict[str, _Member] = {}
        if kind == "{":
            for key in cursor.keys():
                member = _outline(cursor)
                if len(members) <= _MOST_MEMBERS:
                    members[key] = member
        elif kind == "[":
            members[""] = _outline(cursor)
        is_one_document = bool(members) and not cursor.peek()

    read: Reader = partial(_lines, file)
    if is_one_document and kind == "[" and not is_conversation([members[""].first]):
        read = partial(_elements, file, None)
    elif is_one_document and kind == "{" and not _is_one_row(members):
        read = _object_reader(file, members, split)
    return lambda: chain.from_iterable(map(_unnested, read()))


def _outline(cursor: JsonCursor) -> _Member:
    kind = cursor.peek()
    if kind not in ("[", "{"):
        return _Member("", 1, None, cursor.value())
    length, first_key, first = 0, None, None
    for key in cursor.keys():
        value = cursor.value()
        if not length:
            first_key, first = key, value
        length += 1
    return _Member(kind, length, first_key, first)


def _is_one_row(members: dict[str, _Member]) -> bool:
    """Return whether this object is the only line of a JSON Lines file."""
    for key, member in members.items():
        name = names.plain(key)
        if member.kind == "[" and is_conversation([member.first]):
            return True
        if member.kind == "[" and name in (*names.WORDS, "input_ids") and isinstance(member.first, str | int):
            return True
        if not member.kind and name in names.INPUTS:
            return True
    return all(not member.kind for member in members.values()) and not all(key.isdecimal() for key in members)


def _object_reader(file: TextFile, members: dict[str, _Member], split: str) -> Reader:
    lists = {key: member for key, member in members.items() if member.kind == "[" and member.length}
    if "columns" in lists and "data" in lists and isinstance(lists["data"].first, list):  # pandas' orient="split"
        header = list(map(str, _elements(file, "columns")))
        return lambda: (dict(zip(header, cells, strict=False)) for cells in _elements(file, "data"))

    splits = [key for key in lists if splits_in(key) == {names.plain(key)}]
    of_rows = [key for key, member in lists.items() if isinstance(member.first, dict)]
    are_columns = len(lists) > 1 and any(names.plain(key) in names.INPUTS for key in lists)
    chosen = names.find_column(splits, *spellings_of(split)) if splits else names.find_column(lists, "data", "rows")
    if chosen is None and not splits and not are_columns and len(of_rows) == 1:
        chosen = of_rows[0]
    if chosen is not None:
        return partial(_elements, file, chosen)
    if splits or (of_rows and not are_columns):
        raise OBCError(f"It holds the lists {listed(map(repr, lists))}, and none is {split!r}. Save one as a file.")

    objects = {key: member for key, member in members.items() if member.kind == "{"}
    is_by_column = any(map(names.is_known, objects)) or all(str(x.first_key).isdecimal() for x in objects.values())
    columns = lists or (objects if is_by_column else {})
    if not columns and len(objects) not in (0, len(members)):
        return partial(_lines, file)
    if not columns:  # rows under their ids
        return partial(_elements, file, None)
    if len({member.length for member in columns.values()}) > 1:
        lengths = listed(f"{key!r} has {member.length}" for key, member in columns.items())
        raise OBCError(f"Its columns differ in length: {lengths}. Give each row a value in every column.")
    return partial(_zipped, file, list(columns))


def _lines(file: TextFile) -> Iterator[Any]:
    with file.open() as text:
        yield from JsonCursor(text).values()


def _elements(file: TextFile, key: str | None) -> Iterator[Any]:
    """Yield what the document holds, or what one of its keys does."""
    with file.open() as text:
        cursor = JsonCursor(text)
        for present in cursor.keys() if key is not None else ():
            if present == key:
                break
            _outline(cursor)
        yield from cursor.elements()


def _zipped(file: TextFile, keys: list[str]) -> Iterator[dict[str, Any]]:
    for cells in zip(*(_elements(file, key) for key in keys), strict=True):
        yield dict(zip(keys, cells, strict=True))


def _unnested(row: Any) -> list[Any]:
    """Return the questions in one of SQuAD's articles. Any other row stays as it is, unless it is blank."""
    if not (isinstance(row, dict) and isinstance(row.get("paragraphs"), list)):
        return [row] if row else []
    if not any(isinstance(paragraph, dict) and "qas" in paragraph for paragraph in row["paragraphs"]):
        return [row]
    try:
        return [
            {"id": qa.get("id"), "question": qa["question"], "context": part["context"], "answers": qa.get("answers")}
            for part in row["paragraphs"]
            for qa in part["qas"]
        ]
    except (KeyError, TypeError, AttributeError) as error:
        raise OBCError(f"It looks like SQuAD, but an entry lacks {error}. Mend that entry.") from error
