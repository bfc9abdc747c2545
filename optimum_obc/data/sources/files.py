"""One data file, by its kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import pyarrow.parquet

from ...errors import OBCError, first_line
from .delimited import open_table
from .json_rows import open_json
from .source import Files, Lines
from .text import PADDING, check_text, check_unpacked, open_bytes, open_text
from .workbook import open_workbook

DOCUMENTS = (".txt", ".text", ".md")
_DELIMITED, _JSON = (".csv", ".tsv"), (".json", ".jsonl", ".ndjson")
TABLES = (*_DELIMITED, *_JSON, ".parquet", ".xlsx")
KINDS = "text, CSV, JSON, JSON Lines, Parquet or Excel, or a folder of images, sounds or documents"


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def open_file(path: Path, split: str) -> Files:
    suffix = suffix_of(path)
    if suffix == ".parquet":
        with _parquet_file(path) as table:
            return Files(partial(_parquet_rows, path), path, datasets.Features.from_arrow_schema(table.schema_arrow))
    if suffix == ".xlsx":
        return open_workbook(path, split)
    if suffix in _JSON:
        return open_json(path, split)
    if suffix not in (*DOCUMENTS, *_DELIMITED):
        raise OBCError(f"It is not of a kind that can be read. Pass {KINDS}.")
    check_text(path)
    return open_table(path) if suffix in _DELIMITED else Lines(partial(_line_rows, path), path)


def _line_rows(path: Path) -> Iterator[dict[str, Any]]:
    with open_text(path) as text:
        yield from ({"text": line.rstrip("\n\x1a")} for line in text if line.strip(PADDING))


@contextmanager
def _parquet_file(path: Path) -> Iterator[Any]:
    try:
        with open_bytes(path) as file:
            table = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            groups = map(table.metadata.row_group, range(table.num_row_groups))
            check_unpacked(sum(group.total_byte_size for group in groups), path.stat().st_size)
            yield table
    except (pyarrow.ArrowException, ValueError) as error:
        raise OBCError(f"It is damaged or not Parquet ({first_line(error)}). Fetch or save it again.") from error


def _parquet_rows(path: Path) -> Iterator[dict[str, Any]]:
    with _parquet_file(path) as table:
        for part in table.iter_batches(batch_size=256, use_threads=False):
            yield from part.to_pylist()
