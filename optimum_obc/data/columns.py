"""Choosing which columns of raw rows are the input. This is the only place that decides it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from statistics import fmean, mode
from typing import Any

from ..batches.signature import Signature
from ..errors import OBCError, listed, warn
from . import names
from .contents import Cell, Content
from .names import find_column
from .rows import RawRow

_REMEDY = 'Name one or two of them with columns=["…"], or --columns on the command line.'
_LANGUAGE = (Content.TEXT, Content.WORDS, Content.TEXTS, Content.CONVERSATION)


@dataclass(frozen=True)
class Reading:
    """The column that plays each part, if any does."""

    image: str | None = None
    audio: str | None = None
    text: str | None = None  # a text, a list of words or a conversation
    pair: str | None = None  # a second text, which goes into the same input
    target: str | None = None  # what the decoder should produce

    @property
    def columns(self) -> dict[str, str]:
        return {part.name: name for part in fields(self) if (name := getattr(self, part.name)) is not None}

    def values(self, row: RawRow) -> dict[str, Any]:
        """Return the row's value for each part, without those that are blank."""
        return {part: value for part, name in self.columns.items() if (value := row.value(name)) is not None}


@dataclass(frozen=True)
class _Column:
    content: Content
    values: list[Any]  # those of the first rows that are not blank

    @cached_property
    def _texts(self) -> list[str]:
        return [" ".join(map(str, x))[:500] if isinstance(x, list) else str(x)[:500] for x in self.values]

    @property
    def length(self) -> float:
        return fmean(map(len, self._texts))

    @property
    def is_prose(self) -> bool:
        """Return whether this reads like running text, and not like labels, tags, ids or numbers."""
        if self.content == Content.CONVERSATION:
            return True
        if self.content not in _LANGUAGE:
            return False
        texts = self._texts
        words = [word for text in texts for word in text.split() if any(map(str.isalpha, word))]
        unspaced = sum(ord(character) >= 0x0E00 for text in texts for character in text)  # Thai, Chinese and so on
        is_long = len(words) + unspaced / 3 >= 1.5 * len(texts)
        is_varied = len(texts) < 8 or len(set(texts)) > len(texts) / 8 or len(words) > 8 * len(texts)
        return is_long and is_varied


def choose_reading(rows: Sequence[RawRow], signature: Signature, chosen: Sequence[str] | None) -> Reading:
    """Decide from the first rows. `chosen` are the columns that the user named."""
    columns = _survey(rows)
    if not columns:
        return Reading()
    if chosen:
        found = [find_column(columns, str(name)) for name in chosen]
        if None in found:
            raise _refusal(f"The data has no {listed(map(repr, chosen))}", columns)
        return _with_parts(found, columns, signature)

    media = _media_columns(columns, signature)
    takes_text = signature.takes(Content.TEXT) and (bool(signature.main) or not media) or signature.has_target
    texts = _text_columns(columns, signature, media) if takes_text or not media else []
    if not media and not texts:
        media = _media_columns(columns, None)  # so that the error names the processor that they need
    if not media and not texts and any(column.content != Content.BLANK for column in columns.values()):
        raise _refusal("Cannot tell which column is the input", columns)
    return _with_parts([*media, *texts], columns, signature)


def _survey(rows: Sequence[RawRow]) -> dict[str, _Column]:
    """A column's content is that of most of its cells."""
    filled: dict[str, list[Cell]] = {}
    for row in rows:
        for name, cell in row.cells.items():
            filled.setdefault(find_column(filled, name) or name, []).extend([cell] * (cell.content != Content.BLANK))
    return {
        name: _Column(mode([cell.content for cell in cells] or [Content.BLANK]), [cell.value for cell in cells])
        for name, cells in filled.items()
    }


def _media_columns(columns: dict[str, _Column], signature: Signature | None) -> list[str]:
    found: list[str] = []
    for content, usual in ((Content.IMAGE, names.IMAGES), (Content.AUDIO, names.AUDIO)):
        candidates = [name for name, column in columns.items() if column.content == content]
        if signature and not signature.takes(content):
            continue
        name = find_column(columns if signature and signature.main else candidates, *usual)
        if name is None and len(candidates) > 1:
            raise _refusal(f"Several columns hold {content}", columns)
        found += candidates if name is None else [name]
    return found


def _text_columns(columns: dict[str, _Column], signature: Signature, media: list[str]) -> list[str]:
    language = {name: column for name, column in columns.items() if column.content in _LANGUAGE and name not in media}
    candidates = [name for name in language if names.plain(name) not in names.METADATA]
    prose = [name for name in candidates if language[name].is_prose]
    chosen = _by_usual_names(columns, signature, media)
    if chosen:
        unread = [name for name in prose if name not in chosen and not _restates(language[name], columns[chosen[0]])]
        unread = [name for name in unread if not names.plain(name).startswith("answer")]
        is_conversation = columns[chosen[0]].content == Content.CONVERSATION
        length = sum(columns[name].length for name in chosen)
        if not is_conversation and (longer := [name for name in unread if language[name].length > length]):
            raise _refusal(f"{_quoted(chosen)} has an input's name, but {_quoted(longer)} holds longer texts", columns)
        if chosen[-1] == "text_pair" and columns[chosen[0]].is_prose and not columns["text_pair"].is_prose:
            raise _refusal("The second text of each pair looks like a label", columns)
        if unread:
            warn(f"{_quoted(chosen)} is read as the input, but {_quoted(unread)} holds text too. {_REMEDY}")
        return chosen

    title = find_column(language, "title")
    if title and language[title].is_prose and all(language[title].length > language[name].length for name in prose):
        if prose:  # beside a longer text, a title is only its label
            warn(f"{title!r} is read as the input, but {_quoted(prose)} holds shorter texts too. {_REMEDY}")
        return [title]
    empty = find_column(columns, *names.TEXTS, *names.WORDS)
    if empty and columns[empty].content == Content.BLANK and not prose and not _media_columns(columns, None):
        raise OBCError(f"The column {empty!r} is empty or blank in the rows that were read. Name another in columns.")

    is_nested = any(column.content == Content.OTHER for column in columns.values())
    if len(prose) == 1 and not is_nested:
        return prose
    if len(prose) == 1 and len(columns[prose[0]].values) > 1:
        warn(f"{_quoted(prose)} is read as the input, since the other columns hold no plain text. {_REMEDY}")
        return prose
    words = [name for name in candidates if language[name].content != Content.TEXT or not _is_numeric(language[name])]
    if not prose and len(words) == 1 and not is_nested and not media:
        if len(columns) > 1:
            raise _refusal(f"Only {_quoted(words)} could be the input, and it looks more like labels", columns)
        return words
    if not prose and _media_columns(columns, None):
        return []
    if any(columns[name].content in _LANGUAGE for name in columns):
        raise _refusal("Cannot tell which column is the input", columns)
    return []


def _by_usual_names(columns: dict[str, _Column], signature: Signature, media: list[str]) -> list[str]:
    conversations = [name for name, column in columns.items() if column.content == Content.CONVERSATION]
    if conversations:
        return [find_column(conversations, *names.CONVERSATIONS) or conversations[0]]
    filled = [name for name, column in columns.items() if column.content in (*_LANGUAGE, Content.NUMBERS)]
    singles = [(name,) for name in (*names.TEXTS, *names.WORDS, *(names.CAPTIONS if media else ()))]
    pairs = (*names.SOURCES_AND_TARGETS, *names.PAIRS) if signature.has_target else names.PAIRS
    for usual in singles if media else (*pairs, *singles):
        found = [find_column(filled, name) for name in usual]
        is_mere_numbers = len(found) == 1 and found[0] in columns and columns[found[0]].content == Content.NUMBERS
        if None not in found and not (is_mere_numbers and len(filled) > 1):
            return found
    return []


def _restates(column: _Column, chosen: _Column) -> bool:
    """Return whether a column only adds tags to the chosen one's words, or is the same text in another form."""
    return Content.WORDS in (column.content, chosen.content) or column.values == chosen.values


def _is_numeric(column: _Column) -> bool:
    return all(not any(map(str.isalpha, str(value)[:100].lower().replace("e", ""))) for value in column.values)


def _with_parts(chosen: list[str], columns: dict[str, _Column], signature: Signature) -> Reading:
    parts: dict[str, str] = {}
    for name in chosen:
        content = columns[name].content
        if content == Content.OTHER:
            raise _refusal(f"The column {name!r} holds {content}, not text, images or sounds", columns)
        if content == Content.IMAGE or (names.plain(name) in names.IMAGES and signature.takes(Content.IMAGE)):
            part = "image"
        elif content == Content.AUDIO or (names.plain(name) in names.AUDIO and signature.takes(Content.AUDIO)):
            part = "audio"
        else:
            part = _next_text_part(parts, chosen, signature)
        if part in parts:
            raise _refusal(f"The model takes one {part}, and {_quoted([parts[part], name])} would be two", columns)
        parts[part] = name
    return Reading(**parts)


def _next_text_part(parts: dict[str, str], chosen: list[str], signature: Signature) -> str:
    if signature.has_target and not signature.takes(Content.TEXT):  # a transcript, or a caption
        return "target"
    if "text" not in parts:
        return "text"
    is_usual_pair = tuple(map(names.plain, chosen)) in set(names.PAIRS) - set(names.SOURCES_AND_TARGETS)
    is_last = len(parts) == len(chosen) - 1
    return "target" if signature.has_target and is_last and not is_usual_pair else "pair"


def _quoted(columns: Sequence[str]) -> str:
    return " with ".join(map(repr, columns)) if len(columns) == 2 else listed(map(repr, columns))


def _refusal(problem: str, columns: dict[str, _Column]) -> OBCError:
    return OBCError(f"{problem}. Its columns are {listed(map(repr, columns), 12)}. {_REMEDY}")
