"""Excel workbooks: which sheet holds the data, and its rows."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils.escape import unescape

from ...errors import OBCError, first_line, listed, warn
from ..names import count_known, find_column, spellings_of, splits_in
from .header import ROWS_LOOKED_AT, Cells, Header, trimmed
from .source import Files
from .text import check_unpacked

_ABOUT_THE_DATA = re.compile(r"read.?me|about|instructions?|info(rmation)?|cover|licen[cs]e", re.IGNORECASE)


def open_workbook(path: Path, split: str) -> Files:
    with _workbook(path) as book:
        heads = {x.title: head for x in book.worksheets if (head := list(islice(_cells_in(x), ROWS_LOOKED_AT)))}
    name = find_column(heads, *spellings_of(split))
    if name is None:
        likely = [x for x in heads if not splits_in(x) and not _ABOUT_THE_DATA.fullmatch(x.strip())]
        if not likely:
            raise OBCError(f"It has no rows for {split!r}. Its sheets are: {listed(map(repr, heads)) or 'empty'}.")
        name = max(likely, key=lambda x: (count_known(heads[x][0]) > 0, len(heads[x])))
        if len(heads) > 1:
            warn(f"Of the sheets in {path.name}, only {name!r} is read. To read another, rename that one to {split!r}.")
    header = Header.of(heads[name], path.name)

    def rows() -> Iterator[dict[str, str]]:
        with _workbook(path) as book:  # a cell beside the table is somebody's note
            yield from (row for row in header.rows(_cells_in(book[name])) if any(row.values()))

    return Files(rows, path)


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            check_unpacked(sum(item.file_size for item in archive.infolist()), path.stat().st_size)
        with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
            yield book
    except (zipfile.BadZipFile, OSError, KeyError, ValueError, SyntaxError) as error:
        raise OBCError(f"It is damaged or not a workbook ({first_line(error)}). Save it again, or as CSV.") from error


def _cells_in(sheet: Any) -> Iterator[Cells]:
    sheet.reset_dimensions()  # many writers leave a wrong size in the file
    return filter(None, (trimmed(["" if x is None else unescape(str(x)) for x in values]) for values in sheet.values))
