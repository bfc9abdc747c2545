"""CSV and TSV files. pandas parses them, once the separator is known."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from statistics import mode

import pandas

from ...errors import OBCError, first_line
from ..names import count_known
from .header import ROWS_LOOKED_AT, Cells, Header, trimmed
from .source import Files
from .text import MOST_LINE, PADDING, open_text

_SEPARATORS = "\t,;|"
_NO_SEPARATOR = "\x1f"  # of a table with one column
_HEAD_CHARACTERS = 1 << 20  # from which the separator is found
_QUOTED = re.compile(r'"((?:[^"]|"")*+)"')
_QUOTE_IT = "Put quotes around a text that holds the separator, and double the quotes within it."


def open_table(path: Path) -> Files:
    csv.field_size_limit(max(csv.field_size_limit(), MOST_LINE))
    with open_text(path) as text:
        start = text.read(_HEAD_CHARACTERS)
    lines = [line for line in start.split("\n") if line.strip(PADDING)][:ROWS_LOOKED_AT]
    separator = _separator_of(lines)
    most_cells = max((line.count(separator) for line in lines), default=0) + 2
    has_quotes = separator != "\t" or not _has_a_row_on_each_line(path, lines)

    def cells() -> Iterator[Cells]:
        return _cells_in(path, separator, most_cells, has_quotes)

    head = list(islice(cells(), ROWS_LOOKED_AT))
    header = Header.of(list(map(trimmed, head)), path.name)
    return Files(lambda: header.rows(map(trimmed, _checked(cells(), header, head))), path)


def _separator_of(lines: list[str]) -> str:
    """A separator divides the first line into names, or else most lines into cells. In a sentence, a space follows."""

    unquoted = _QUOTED.sub("x", "\n".join(lines)).split("\n")

    def fit(separator: str) -> tuple[bool, float]:
        first = unquoted[0].split(separator)
        divided = sum(bool(re.search(re.escape(separator) + r"(?! \D)", line)) for line in unquoted)
        return len(first) > 1 and all(" " not in name.strip() for name in first), divided / len(unquoted)

    best = max(_SEPARATORS, key=fit)
    return best if fit(best) > (False, 0.5) and not count_known(lines[:1]) else _NO_SEPARATOR


def _has_a_row_on_each_line(path: Path, head: list[str]) -> bool:
    """Many TSV files quote nothing. A quote that opens a sentence would swallow the rows after it."""
    tabs = max(1, head[0].count("\t"), mode(line.count("\t") for line in head))
    with open_text(path) as text:
        return all(line.count("\t") >= tabs for line in text if line.strip(PADDING))


def _cells_in(path: Path, separator: str, most_cells: int, has_quotes: bool) -> Iterator[Cells]:
    """Yield the rows that are not blank. Only pandas' Python engine refuses a quote that never closes."""
    columns = {"sep": separator, "header": None, "names": range(most_cells), "skipinitialspace": True}
    values = {"dtype": object, "na_filter": False, "quoting": csv.QUOTE_MINIMAL if has_quotes else csv.QUOTE_NONE}
    with open_text(path) as text:
        try:
            for part in pandas.read_csv(text, engine="python", chunksize=ROWS_LOOKED_AT, **columns, **values):
                for row in part.to_numpy().tolist():
                    cells = [cell if has_quotes else _unquoted(cell) for cell in row if isinstance(cell, str)]
                    if "".join(cells).strip(PADDING) not in ("", "```", "```csv"):  # a fence may be pasted along
                        yield cells
        except (pandas.errors.ParserError, csv.Error) as error:
            raise OBCError(f"It has a stray quote or separator ({first_line(error)}). {_QUOTE_IT}") from error


def _unquoted(cell: str) -> str:
    return quoted[1].replace('""', '"') if (quoted := _QUOTED.fullmatch(cell)) else cell


def _checked(rows: Iterator[Cells], header: Header, head: list[Cells]) -> Iterator[Cells]:
    """Refuse a text that its own separator has cut in two. But some programs end every row with a separator."""
    widths = list(map(len, head[header.first_row :]))
    widest = max(len(head[header.first_row - 1]), min(widths) if len(widths) > 1 else 0) if header.names else 0
    for number, cells in enumerate(rows, 1 - header.first_row):
        if header.names and number > 0 and (len(cells) > widest or len(trimmed(cells)) > len(header.names)):
            raise OBCError(f"Its row {number} ({str(cells)[:80]}) has more cells than the header. {_QUOTE_IT}")
        yield cells
