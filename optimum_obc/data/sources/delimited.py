"""CSV and TSV files, as people, spreadsheets and scripts really write them."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from statistics import mode
from typing import Any, NamedTuple

from ...errors import OBCError, warn
from . import limits
from .header import ROWS_LOOKED_AT, Cells, Header, announce, find_header, known_names
from .text import TextFile

_SEPARATORS = ",;\t|"
_MOST_QUOTED = 16 << 20  # characters after which a quote that spans lines is taken never to close
_HEAD_CHARACTERS = 1 << 20  # from which the separator and the header are found
_NO_SEPARATOR = "\0"  # which a text file never holds


def table_reader(file: TextFile, name: str) -> Callable[[], Iterator[dict[str, Any]]]:
    """Find the file's separator and header, and return a function that streams its rows."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.MOST_LINE))
    head, size = list[str](), 0
    for line in islice(_table_lines(file), 10 * ROWS_LOOKED_AT):
        head.append(line)
        size += len(line)
        if size > _HEAD_CHARACTERS and len(head) > 1:
            break
    declared = re.fullmatch(r'"?sep=(.)"?\n', head[0], re.IGNORECASE) if head else None
    skipped = 1 if declared else 0
    separator = declared[1] if declared else _find_separator(head, prefers="\t" if ".tsv" in name.lower() else ",")
    table = _first_rows(head[skipped:], separator)
    header = find_header(table)
    announce(header, table, name)
    widths = [len(row.cells) for row in islice(_rows(head[skipped:], separator), ROWS_LOOKED_AT)]

    def read() -> Iterator[dict[str, Any]]:
        rows = _rows(islice(_table_lines(file), skipped, None), separator)
        return header.rows(_checked(rows, header, widths, separator) if header.names else map(_Row.filled, rows))

    return read


class _Row(NamedTuple):
    line: str  # its first, as it was written
    cells: Cells

    def filled(self) -> Cells:
        """Return the cells without the blank ones at the end."""
        last = max(index for index, cell in enumerate(self.cells) if cell.strip())
        return self.cells[: last + 1]


def _checked(rows: Iterable[_Row], header: Header, widths: list[int], separator: str) -> Iterator[Cells]:
    """Watch for a text that its own separator has cut in two, in a row whose last cell is blank.

    Such a row is wider than the header. But some writers end every row with a separator, or just a few of them.
    """
    named, usual = widths[header.first_row - 1], mode(widths[header.first_row :] or widths)
    has_warned = False
    for number, row in enumerate(rows, 1 - header.first_row):
        if number > 0 and len(row.cells) > named and len(filled := row.filled()) == len(header.names or ()) > 1:
            where = f"row {number} ({row.line.strip()[:80]!r})"
            unquoted = re.sub(r'"[^"]*"', '""', row.line).rstrip(f"{separator} \n")
            if 0 < unquoted.count(f"{separator} ") < len(filled) - 1 or (
                len(row.cells) > usual and f"{separator} " in unquoted
            ):
                raise OBCError(f"Its {where} has more cells than the header. Quote texts that hold the separator.")
            if len(row.cells) > usual and not has_warned:
                warn(f"The table's {where} has a blank cell too many. If a text in it holds the separator, quote that.")
                has_warned = True
        yield row.filled()


def _table_lines(file: TextFile) -> Iterator[str]:
    """Yield the file's lines, without a Markdown fence that was pasted along with them."""
    is_fenced = False
    for number, line in enumerate(file.lines()):
        is_fenced |= number == 0 and line.startswith("```")
        if not (is_fenced and line.startswith("```")):
            yield line


def _first_rows(lines: list[str], separator: str) -> list[Cells]:
    return [row.filled() for row in islice(_rows(lines, separator), ROWS_LOOKED_AT)]


def _find_separator(lines: list[str], prefers: str) -> str:
    """Return the separator under which the file looks most like a table. A single column has none."""
    best, best_fit = _NO_SEPARATOR, (0, False, 0.0, False)
    single = find_header(_first_rows(lines, _NO_SEPARATOR)).names or []
    for separator in _SEPARATORS:
        table = _first_rows(lines, separator)
        header = find_header(table)
        rows = table[max(0, header.first_row - bool(header.names)) :]
        if not rows or len(rows[0]) < 2:
            continue
        regular = sum(len(row) == len(rows[0]) for row in rows) / len(rows)
        names = known_names(header.names or [])
        if separator != "\t" and names < 2 and _is_punctuation(lines, separator, regular, single):
            continue
        if separator == "\t" and sum(len(row) > 1 for row in rows) < 0.8 * len(rows) and not header.names:
            continue
        fit = (names, separator == "\t", regular, separator == prefers)
        if fit > best_fit:
            best, best_fit = separator, fit
    return best


def _is_punctuation(lines: list[str], separator: str, regular: float, single_header: Cells) -> bool:
    """Tell the commas of sentences from those between cells. In a sentence, a space follows."""
    if single_header and separator in single_header[0] and " " not in single_header[0].replace(f"{separator} ", ""):
        return False  # the first row is a list of one-word names
    text = "".join(lines).replace(f"{separator}\n", "\n")
    is_always_spaced = separator not in re.sub(rf"{re.escape(separator)}\s|\d{re.escape(separator)}\d{{3}}\b", "", text)
    ends_in_a_number = all(re.search(rf"{re.escape(separator)}\s*[\d.]+$", line) for line in lines if line.strip())
    is_under_one_name = bool(single_header) and separator not in single_header[0] and " " not in single_header[0]
    return (is_always_spaced and not ends_in_a_number) or (regular < 0.8 and (is_under_one_name or not single_header))


def _rows(lines: Iterable[str], separator: str) -> Iterator[_Row]:
    """Yield the rows that are not blank."""
    upcoming, width = _Lookahead(lines), 0
    for line in upcoming:
        cells = _quoted_cells(line, upcoming, separator, width) if '"' in line else None
        if cells is None:
            cells = [cell.lstrip(" ") for cell in line.rstrip("\n").split(separator)]
        width = max(width, len(cells))
        if any(map(str.strip, cells)):
            yield _Row(line, cells)


def _quoted_cells(line: str, upcoming: "_Lookahead", separator: str, width: int) -> Cells | None:
    """Parse a row by the rules of CSV. Return None if its quotes break them, and so are part of its text."""
    taken: list[str] = []
    space_after_quote = re.compile(rf'(?<!")" +(?={re.escape(separator)}|$)')

    def lines(mend: bool) -> Iterator[str]:
        yield space_after_quote.sub('"', line) if mend else line
        size = 0
        for following in upcoming:
            taken.append(following)
            size += len(following)
            if size > _MOST_QUOTED:
                return
            yield space_after_quote.sub('"', following) if mend else following

    for mend in (False, True):
        try:
            cells = next(csv.reader(lines(mend), delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            cells = None
        # Many TSV files quote nothing. Two stray quotes would then swallow the whole rows between them.
        least = max(1, width - 1)
        swallows_rows = separator == "\t" and taken and all(x.count("\t") >= least for x in (line, *taken))
        if cells is not None and not swallows_rows:
            return cells
        upcoming.put_back(taken)
        taken.clear()
    return None


class _Lookahead:
    """Lines that can be put back."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines, self._returned = iter(lines), deque[str]()

    def __iter__(self) -> "_Lookahead":
        return self

    def __next__(self) -> str:
        return self._returned.popleft() if self._returned else next(self._lines)

    def put_back(self, lines: list[str]) -> None:
        self._returned.extendleft(reversed(lines))
