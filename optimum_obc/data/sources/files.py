"""One data file, by its kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import pyarrow.parquet

from ...errors import OBCError, first_line
from . import limits
from .delimited import table_reader
from .json_layouts import json_reader
from .source import Files, Lines
from .text import TextFile, open_bytes
from .workbook import open_workbook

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
        return open_workbook(path, split)
    if suffix in DOCUMENTS:
        return Lines(partial(_line_rows, TextFile(path)), path)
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
