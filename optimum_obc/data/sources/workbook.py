"""Excel workbooks: which sheet holds the data, and its rows."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from ...errors import OBCError, first_line, listed, warn
from ..names import find_column
from . import limits
from .header import ROWS_LOOKED_AT, Cells, announce, find_header, known_names
from .source import Files
from .splits import spellings_of, splits_in

_ABOUT_THE_DATA = re.compile(r"read.?me|about|instructions?|info(rmation)?|cover|licen[cs]e", re.IGNORECASE)


def open_workbook(path: Path, split: str) -> Files:
    with _workbook(path) as book:
        heads = {sheet.title: list(islice(_cells_in(sheet), ROWS_LOOKED_AT)) for sheet in book.worksheets}
    heads = {name: head for name, head in heads.items() if head}
    name = find_column(heads, *spellings_of(split)) or _likeliest_sheet(heads, split, path)
    header = find_header(heads[name])
    announce(header, heads[name], path.name)

    def rows() -> Iterator[dict[str, Any]]:
        """A cell beside the table is somebody's note, and cannot be part of a text as it can in CSV."""
        width = len(header.names) if header.names else None
        with _workbook(path) as book:
            yield from (
                row for row in header.rows(cells[:width] for cells in _cells_in(book[name])) if any(row.values())
            )

    return Files(rows, path)


def _likeliest_sheet(heads: dict[str, list[Cells]], split: str, path: Path) -> str:
    """Return the first sheet that is not about the data, has columns with usual names, and is not much the shortest."""
    unnamed = [name for name in heads if not splits_in(name)]
    if not unnamed:
        raise OBCError(f"It has no rows for {split!r}. Its sheets are: {listed(map(repr, heads)) or 'empty'}.")
    longest = max(len(heads[name]) for name in unnamed)

    def likeness(name: str) -> tuple[bool, ...]:
        has_usual_names = known_names(find_header(heads[name]).names or []) > 0
        return not _ABOUT_THE_DATA.fullmatch(name.strip()), has_usual_names, 2 * len(heads[name]) >= longest

    chosen = max(unnamed, key=likeness)
    if len(heads) > 1:
        warn(f"Of the sheets in {path.name}, only {chosen!r} is read. To read another, rename that one to {split!r}.")
    return chosen


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_unpacked(sum(item.file_size for item in archive.infolist()), path.stat().st_size)
        with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
            yield book
    except (zipfile.BadZipFile, OSError, KeyError, ValueError, SyntaxError) as error:
        raise OBCError(f"It is damaged or not a workbook ({first_line(error)}). Save it again, or as CSV.") from error


def _cells_in(sheet: Any) -> Iterator[Cells]:
    """Yield each row's cells, without trailing blank cells and without blank rows."""
    from openpyxl.utils.escape import unescape

    sheet.reset_dimensions()  # many writers leave a wrong size in the file
    for values in sheet.values:
        cells = ["" if value is None else unescape(str(value)) for value in values]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield cells
