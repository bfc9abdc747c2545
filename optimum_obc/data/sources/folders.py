"""A folder of images, sounds, documents or tables, with or without splits."""

from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

import datasets

from ...errors import OBCError, listed, naming, warn
from ..media import AUDIO_SUFFIXES, IMAGE_SUFFIXES
from ..names import find_column
from .files import DOCUMENTS, TABLES, open_file, suffix_of
from .source import Examples, Files, Source
from .splits import spellings_of, splits_in, words_in
from .text import TextFile

_NOT_DATA = ("readme", "license", "licence", "dataset_info", "dataset_infos", "thumbs", "desktop")


def open_folder(folder: Path, split: str) -> Source:
    if (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file():
        return Examples.of_dataset(datasets.load_from_disk(str(folder)))
    subfolders = _split_folders(folder, split)
    if subfolders:
        chosen = find_column(subfolders, *spellings_of(split))
        if chosen is None:
            raise _no_such_split(split, subfolders)
        return open_folder(folder / chosen, split)

    paths = [path for path in sorted(folder.rglob("*")) if _is_data(path.relative_to(folder)) and path.is_file()]
    for column, suffixes in (("image", IMAGE_SUFFIXES), ("audio", AUDIO_SUFFIXES)):
        media = [path for path in paths if path.suffix.lower() in suffixes]
        if media:
            return _open_media(folder, column, media, sorted(set(paths) - set(media)))
    return _open_texts(folder, [path for path in paths if suffix_of(path) in (*DOCUMENTS, *TABLES)], split)


def _is_data(path: Path) -> bool:
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in path.parts)
    return not is_hidden and path.stem.lower() not in _NOT_DATA


def _split_folders(folder: Path, split: str) -> list[str]:
    """Return the subfolders that are splits. One among classes, such as "train" among vehicles, is a class."""
    inner = sorted(path.name for path in folder.iterdir() if path.is_dir() and _is_data(Path(path.name)))
    splits = [name for name in inner if splits_in(name) == {name.lower()} or name.lower() == split.lower()]
    if len(splits) == 1:
        kinds = {name: _suffixes_in(folder / name) for name in inner}
        of_examples = kinds[splits[0]] & {*IMAGE_SUFFIXES, *AUDIO_SUFFIXES, *DOCUMENTS}
        if any(kinds[name] & of_examples for name in inner if name not in splits):
            warn(f"In {folder}, {splits[0]!r} is read as a class. If it is a split, pass that folder itself.")
            return []
    return splits


def _suffixes_in(folder: Path) -> set[str]:
    return {path.suffix.lower() for path in folder.iterdir() if _is_data(Path(path.name))}


def _no_such_split(split: str, present: list[str]) -> OBCError:
    return OBCError(f"It has no split {split!r}, only {listed(map(repr, present))}. Choose one, or pass its path.")


def _open_media(folder: Path, column: str, media: list[Path], others: list[Path]) -> Source:
    """Each file is a row. More columns come from `metadata.*` as on the Hub, or from a text of the same name."""
    tables = [path for path in others if path.stem == "metadata" and suffix_of(path) in TABLES]
    metadata = {path.parent / str(row.get("file_name")): row for path in tables for row in open_file(path, "train")}
    captions = set(others) & {path.with_suffix(".txt") for path in media}
    unread = [path.name for path in others if suffix_of(path) not in (*TABLES, *DOCUMENTS)]
    if unread:
        warn(f"In {folder}, these files are not of a known kind, and are not read: {listed(unread, 3)}.")
    labels = _labels(folder, media)

    def row(path: Path) -> dict[str, Any]:
        columns = {column: path, **labels[path], **metadata.get(path, {})}
        columns.pop("file_name", None)
        if path.with_suffix(".txt") in captions:
            columns["caption"] = _document(path.with_suffix(".txt"))
        return columns

    return Examples(_Lazy(media, row))


def _open_texts(folder: Path, paths: list[Path], split: str) -> Source:
    named = [path for path in paths if splits_in(path.name)]
    tables = [path for path in paths if suffix_of(path) in TABLES]
    candidates = tables or paths
    # Among many documents, a few may be called "test-notes.txt" by chance.
    if named and (tables or 2 * len(named) >= len(paths)) or not splits_in(split):
        for spelling in spellings_of(split):
            chosen = [path for path in paths if spelling in words_in(path.name) or path.stem.lower() == spelling]
            if chosen:
                return _joined(folder, chosen, split)
        if named:
            raise _no_such_split(split, [path.name for path in named])
    if len(candidates) == 1:
        return open_file(candidates[0], split)
    if tables:
        if len({frozenset(words_in(path.name)) for path in tables}) == 1:  # shards, which differ only by number
            return _joined(folder, tables, split)
        raise OBCError(f"It holds several tables: {listed(path.name for path in tables)}. Pass the file itself.")
    if not paths:
        raise OBCError("The folder has no images, sounds, documents or tables. Pass one that does.")
    labels = _labels(folder, paths)
    return Examples(_Lazy(paths, lambda path: {"text": _document(path), **labels[path]}))


def _joined(folder: Path, paths: list[Path], split: str) -> Source:
    parts = [open_file(path, split) for path in paths]
    return parts[0] if len(parts) == 1 else Files(lambda: chain.from_iterable(parts), folder, parts[0].features)


def _labels(folder: Path, paths: list[Path]) -> dict[Path, dict[str, str]]:
    """A file's label is the name of its subfolder, if they all lie in one."""
    are_labelled = all(path.parent != folder for path in paths)
    return {path: {"label": path.parent.name} if are_labelled else {} for path in paths}


def _document(path: Path) -> str:
    with naming(f"Cannot read {path}"):
        return TextFile(path).read().strip()


class _Lazy:
    """A row for each file, made when it is asked for."""

    def __init__(self, paths: list[Path], row: Callable[[Path], dict[str, Any]]) -> None:
        self._paths, self._row = paths, row

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self._row(self._paths[index])
