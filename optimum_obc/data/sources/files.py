"""One data file, by its kind."""

import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import datasets
import pyarrow.parquet

from ...errors import OBCError, first_line, listed, warn
from ..names import find_column
from . import limits
from .delimited import table_reader
from .header import ROWS_LOOKED_AT, announce, find_header
from .json_layouts import json_reader
from .source import Files
from .splits import spellings_of, splits_in
from .text import TextFile, open_bytes

DOCUMENTS = (".txt", ".text", ".md")
TABLES = (".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".parquet", ".xlsx")
KINDS = "text, CSV, JSON, JSON Lines, Parquet or Excel, or a folder of images, sounds or documents"


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def open_file(path: Path, split: str) -> Files:
    with open_bytes(path) as file:
        is_parquet = file.read(4) == b"PAR1"
    suffix = suffix_of(path)
    if is_parquet or suffix == ".parquet":
        with _parquet_file(path) as table:
            features = datasets.Features.from_arrow_schema(table.schema_arrow)
        return Files(partial(_parquet_rows, path), path, features)
    if suffix == ".xlsx":
        return _open_workbook(path, split)
    if suffix in DOCUMENTS:
        return Files(partial(_line_rows, TextFile(path)), path)
    if suffix in (".csv", ".tsv"):
        return Files(table_reader(TextFile(path), path.name), path)
    if suffix in TABLES:
        return Files(json_reader(TextFile(path), split), path)
    raise OBCError(f"It is not of a kind that can be read. Pass {KINDS}.")


def _line_rows(file: TextFile) -> Iterator[dict[str, Any]]:
    return ({"text": line.rstrip("\n")} for line in file.lines() if line.strip())


@contextmanager
def _parquet_file(path: Path) -> Iterator[Any]:
    try:
        with open_bytes(path) as file:
            table = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            groups = map(table.metadata.row_group, range(table.num_row_groups))
            limits.check_unpacked(sum(group.total_byte_size for group in groups), path.stat().st_size)
            yield table
    except (pyarrow.ArrowException, ValueError) as error:
        raise OBCError(f"It is damaged or not Parquet ({first_line(error)}). Fetch or save it again.") from error


def _parquet_rows(path: Path) -> Iterator[dict[str, Any]]:
    with _parquet_file(path) as table:
        for part in table.iter_batches(batch_size=256, use_threads=False):
            yield from part.to_pylist()


def _open_workbook(path: Path, split: str) -> Files:
    with _workbook(path) as book:
        sheets = [sheet.title for sheet in book.worksheets if any(map(any, islice(sheet.values, ROWS_LOOKED_AT)))]
    name = find_column(sheets, *spellings_of(split))
    if name is None:
        unnamed = [sheet for sheet in sheets if not splits_in(sheet)]
        if not unnamed:
            raise OBCError(f"It has no rows for {split!r}. Its sheets are: {listed(map(repr, sheets)) or 'empty'}.")
        name = unnamed[0]
        if len(sheets) > 1:
            warn(f"Of the sheets in {path.name}, only {name!r} is read. To read another, name it as the split.")
    table = list(islice(_sheet_cells(path, name), ROWS_LOOKED_AT))
    header = find_header(table)
    announce(header, table, path.name)
    return Files(lambda: header.rows(_sheet_cells(path, name)), path)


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


def _sheet_cells(path: Path, name: str) -> Iterator[list[str]]:
    with _workbook(path) as book:
        for values in book[name].values:
            cells = ["" if value is None else str(value) for value in values]
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield cells
