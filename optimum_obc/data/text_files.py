"""Rows from text, CSV and JSON files, as people and spreadsheets really save them."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from typing import Any

from ..errors import OBCError, warn
from .rows import KNOWN_COLUMNS

Row = dict[str, Any]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NAMES = {"id", "label", "answer", "answers", *(name for names in KNOWN_COLUMNS for name in names)}
_RESAVE = "Save it as UTF-8."


def decode(data: bytes) -> str:
    """Text with `\\n` for line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    start = data[:4096]
    if encoding == "utf-8" and 8 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = _western(data) if encoding == "utf-8" else ""
        if not text:
            raise OBCError(f"It is not valid {encoding}, at byte {error.start}. {_RESAVE}") from error
        warn("The data file is not UTF-8, so it is read as Windows-1252.")
    if "\0" in text:
        raise OBCError("It holds binary data, not text. Export it as CSV, JSON Lines or Parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _western(data: bytes) -> str:
    """Other scripts, and damaged UTF-8, would decode too, but as nonsense."""
    letters = sum(byte > 127 or chr(byte).isalpha() for byte in data[:65536])
    if 3 * sum(byte > 127 for byte in data[:65536]) > letters or not data.decode(errors="ignore").isascii():
        return ""
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return ""


def from_lines(text: str) -> list[Row]:
    return [{"text": line} for line in text.split("\n") if line.strip()]


def from_json(text: str) -> list[Row]:
    """JSON Lines, a list of rows, an object of columns, or SQuAD's nested form."""
    decoder, position, values = json.JSONDecoder(), 0, []
    text = text.rstrip()
    try:
        while position < len(text):
            while text[position].isspace():
                position += 1
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise OBCError(f"It is not valid JSON or JSON Lines ({error}). Mend that place.") from error
    rows = _rows_in(values[0]) if len(values) == 1 else values
    return [_lowered(row) if isinstance(row, dict) else {"text": row} for row in rows if row]


def _lowered(row: Row) -> Row:
    return {key.strip().lower(): value for key, value in row.items()}


def _rows_in(document: Any) -> list[Any]:
    if isinstance(document, dict):
        document = _lowered(document)
        if isinstance(document.get("data"), list):
            document = document["data"]
        elif document and all(isinstance(column, list) for column in document.values()):
            return [dict(zip(document, row, strict=True)) for row in zip(*document.values(), strict=False)]
    rows = document if isinstance(document, list) else [document]
    if not (rows and isinstance(rows[0], dict) and "paragraphs" in rows[0]):
        return rows
    try:
        return [
            {
                "id": qa.get("id"),
                "question": qa["question"],
                "context": paragraph["context"],
                "answers": qa.get("answers"),
            }
            for article in rows
            for paragraph in article["paragraphs"]
            for qa in paragraph["qas"]
        ]
    except (KeyError, TypeError, AttributeError) as error:
        raise OBCError(f"It looks like SQuAD, but an entry lacks {error}. Mend that entry.") from error


def from_table(text: str) -> list[Row]:
    """CSV with any usual separator, and with or without a title above its header."""
    separators, text = ",;\t|", re.sub(r"\A\s*```.*\n|\n```\s*\Z", "", text)
    if text[:4].lower() == "sep=" and text[5:6] == "\n":
        separators, text = text[4], text[6:]
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    separator = max(separators, key=lambda candidate: _fit(_cells(text[:65536], candidate)))
    table = _cells(text, separator)
    if not table:
        return []
    start = _header_row(table)
    if len(table[start]) == 1:  # then a separator is part of the text
        name, *cells = (separator.join(row) for row in _cells(text, separator, trim=False)[start:])
        return [{name.strip().lower(): cell} for cell in cells]

    header = [name.strip().lower() for name in table[start]]
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise OBCError(f"Its header has the column {repeated[0]!r} twice, or is missing. Give each column a name.")
    for number, row in enumerate(table[start + 1 :], 1):
        if len(row) > len(header):
            raise OBCError(f"Its row {number} has more cells than the header. Quote the texts that hold {separator!r}.")
    padded = (row + [""] * len(header) for row in table[start + 1 :])
    return [{name: cell for name, cell in zip(header, row, strict=False) if name} for row in padded]


def _known_names(row: list[str]) -> int:
    return sum(cell.strip().lower() in _NAMES for cell in row)


def _header_row(table: list[list[str]]) -> int:
    """The row near the top with the most known names, or else the first that is as wide as the table."""
    named = max(range(min(len(table), 12)), key=lambda index: _known_names(table[index]))
    if _known_names(table[named]):
        return named
    width = Counter(map(len, table)).most_common(1)[0][0]
    return next(index for index, row in enumerate(table) if len(row) >= width)


def _fit(table: list[list[str]]) -> tuple[int, bool, int]:
    """The right separator gives a header of known or at least short names, and rows as wide as that."""
    header = table[_header_row(table)] if table else []
    is_plausible = len(header) > 1 and all(len(cell.split()) <= 3 for cell in header)
    return _known_names(header), is_plausible, sum(len(row) == len(header) for row in table)


def _cells(text: str, separator: str, trim: bool = True) -> list[list[str]]:
    """Rows without their trailing blanks, and without the rows that are all blank."""
    rows = []
    for row in csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=trim):
        while row and not row[-1].strip():
            row.pop()
        if row:
            rows.append(row)
    return rows
