"""A dataset from a path or a Hub id."""

import gzip
import io
import os
import re
import zlib
from pathlib import Path
from typing import Any

import datasets

from ..errors import OBCError, first_line, naming
from . import text_files

_PARSERS = {
    ".txt": text_files.from_lines,
    ".text": text_files.from_lines,
    ".md": text_files.from_lines,
    ".csv": text_files.from_table,
    ".tsv": text_files.from_table,
    ".json": text_files.from_json,
    ".jsonl": text_files.from_json,
    ".ndjson": text_files.from_json,
}
_IMAGES = (".jpg", ".jpeg", ".png", ".bmp", ".webp", ".gif", ".tif", ".tiff")
_SPLITS = {"train": ("train",), "validation": ("validation", "valid", "val", "dev", "test")}
_KINDS = "text, CSV, JSON, JSON Lines or Parquet, gzipped or not, or a folder of images"


def read_dataset(source: str | os.PathLike[str], split: str) -> Any:
    """Rows that can be indexed. `split` chooses within a Hub dataset, or among a folder's files."""
    path = Path(source).expanduser()
    with naming(f"Cannot read the dataset {source}"):
        if os.path.isfile(path):
            rows = _read_file(path)
        elif os.path.isdir(path):
            rows = _read_folder(path, split)
        else:
            rows = _read_hub(str(source), split)
        if not len(rows):
            raise OBCError("It has no rows. Pass a file with some samples.")
    return rows


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _read_file(path: Path) -> Any:
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        if data.startswith(b"PAR1"):
            import pyarrow.parquet

            return datasets.Dataset(pyarrow.parquet.read_table(io.BytesIO(data)))
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise OBCError(f"It is damaged or unreadable ({first_line(error)}). Fetch or save it again.") from error
    if _suffix(path) not in _PARSERS:
        raise OBCError(f"It is not of a kind that can be read. Pass {_KINDS}.")
    return _PARSERS[_suffix(path)](text_files.decode(data))


def _read_folder(folder: Path, split: str) -> Any:
    names = _SPLITS.get(split, (split,))
    if (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file():
        return datasets.load_from_disk(str(folder))
    if inner := next((folder / name for name in names if (folder / name).is_dir()), None):
        return _read_folder(inner, split)
    paths = sorted(
        p for p in folder.rglob("*") if not any(part.startswith(".") for part in p.relative_to(folder).parts)
    )
    if images := [path for path in paths if path.suffix.lower() in _IMAGES]:
        return _image_rows(folder, images)
    tables = [path for path in paths if _suffix(path) in (*_PARSERS, ".parquet") and _suffix(path) != ".md"]
    for name in names:
        if chosen := [path for path in tables if re.match(rf"{re.escape(name)}\b", path.name.lower())]:
            return [row for path in chosen for row in _read_file(path)]
    if len(tables) == 1:
        return _read_file(tables[0])
    raise OBCError(f"The folder has no images, and no one file for the split {split!r}. Pass the file itself.")


def _image_rows(folder: Path, paths: list[Path]) -> datasets.Dataset:
    """Each image's label is the name of its subfolder."""
    from PIL import Image

    for path in paths:
        try:
            Image.open(path).close()
        except OSError as error:
            raise OBCError(f"{path.name} is not a readable image. Remove or replace it.") from error
    columns = {"image": [str(path) for path in paths]}
    if all(path.parent != folder for path in paths):
        columns["label"] = [path.parent.name for path in paths]
    return datasets.Dataset.from_dict(columns).cast_column("image", datasets.Image())


def _read_hub(source: str, split: str) -> Any:
    """`name` or `name:configuration`."""
    name, _, configuration = source.partition(":")
    if not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) or _suffix(Path(name)) in (*_PARSERS, ".parquet"):
        raise OBCError(f"There is no such file or folder. Pass a Hub id, or the path of {_KINDS}.")
    try:
        splits = datasets.get_dataset_split_names(name, configuration or None)
        chosen = next((option for option in _SPLITS.get(split, ()) if option in splits), split)
        return datasets.load_dataset(name, configuration or None, split=chosen)
    except Exception as error:
        raise OBCError(
            f"There is no such file or folder, and the Hub did not give it ({first_line(error)}). "
            "Check the name and the network, or pass a local file."
        ) from error
