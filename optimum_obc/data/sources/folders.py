"""A folder of images, sounds, documents or tables, with or without splits."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any

import datasets

from ...errors import OBCError, listed, naming, warn
from ..contents import Content
from ..media import AUDIO_SUFFIXES, IMAGE_SUFFIXES
from ..names import find_column, spellings_of, splits_in, words_in
from .files import DOCUMENTS, TABLES, open_file, suffix_of
from .source import Examples, Files, Lazy, Source
from .text import read_text

_MEDIA = (Content.IMAGE, "image", IMAGE_SUFFIXES), (Content.AUDIO, "audio", AUDIO_SUFFIXES)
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
    openers: dict[Content, Callable[[], Source]] = {}
    for content, column, suffixes in _MEDIA:
        if media := [path for path in paths if path.suffix.lower() in suffixes]:
            openers[content] = partial(_open_media, folder, column, media, sorted(set(paths) - set(media)))
    texts = [path for path in paths if suffix_of(path) in (*DOCUMENTS, *TABLES)]
    if texts or not openers:
        openers[Content.TEXT] = partial(_open_texts, folder, texts, split)
    return _Mixed(folder, openers) if len(openers) > 1 else openers.popitem()[1]()


class _Mixed(Examples):
    """A folder with several kinds of file. It stands for the first kind, unless the model takes only another."""

    def __init__(self, folder: Path, openers: dict[Content, Callable[[], Source]]) -> None:
        self._path, self._openers = folder, openers

    def subset(self, count: int) -> Examples:
        def subset_of(opened: Callable[[], Source]) -> Source:
            return opened().subset(count)

        return _Mixed(self._path, {kind: partial(subset_of, x) for kind, x in self._openers.items()})

    @cached_property
    def items(self) -> Any:
        return self.suited_to(lambda _: True).items

    def suited_to(self, takes: Callable[[Content], bool]) -> Source:
        with naming(f"Cannot read the dataset {self._path}"):
            return self._openers[next(filter(takes, self._openers), next(iter(self._openers)))]()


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

    return Examples(Lazy(media, row))


def _open_texts(folder: Path, paths: list[Path], split: str) -> Source:
    tables = [path for path in paths if suffix_of(path) in TABLES]
    candidates, named = tables or paths, _named_for_splits(paths, tables)
    if named or not splits_in(split):
        for spelling in spellings_of(split):
            pool = named if splits_in(split) else paths
            chosen = [path for path in pool if spelling in words_in(path.name) or path.stem.lower() == spelling]
            if chosen:
                _warn_of_unread(folder, chosen, [path for path in paths if path not in (*named, *chosen)])
                return _joined(folder, chosen, split)
        if named:
            raise _no_such_split(split, [path.name for path in named])
    _warn_of_unread(folder, candidates, sorted(set(paths) - set(candidates)))
    if len(candidates) == 1:
        return open_file(candidates[0], split)
    if tables:
        if len({frozenset(words_in(path.name)) for path in tables}) == 1:  # shards, which differ only by number
            return _joined(folder, tables, split)
        raise OBCError(f"It holds several tables: {listed(path.name for path in tables)}. Pass the file itself.")
    if not paths:
        raise OBCError("The folder has no images, sounds, documents or tables. Pass one that does.")
    labels = _labels(folder, paths)
    return Examples(Lazy(paths, lambda path: {"text": _document(path), **labels[path]}))


def _named_for_splits(paths: list[Path], tables: list[Path]) -> list[Path]:
    """Return the files whose names say which split they are. A document may be called "night-train.txt" by chance."""
    named = [path for path in paths if splits_in(path.name)]
    documents = [path for path in named if path not in tables]
    rests = {frozenset(words_in(path.stem) - splits_in(path.name) - {"txt"}) for path in documents}
    are_splits = len(rests) == 1 and (not any(rests) or len(documents) > 1 or documents == paths)
    return named if are_splits else [path for path in named if path in tables]


def _warn_of_unread(folder: Path, read: list[Path], unread: list[Path]) -> None:
    if unread:
        warn(
            f"In {folder}, {listed((path.name for path in read), 3)} is read, and "
            f"{listed((path.name for path in unread), 3)} is not. To read those, put them in a folder of their own."
        )


def _joined(folder: Path, paths: list[Path], split: str) -> Source:
    parts = [open_file(path, split) for path in paths]
    return parts[0] if len(parts) == 1 else Files(lambda: chain.from_iterable(parts), folder, parts[0].features)


def _labels(folder: Path, paths: list[Path]) -> dict[Path, dict[str, str]]:
    """A file's label is the name of its subfolder, if they all lie in one."""
    are_labelled = all(path.parent != folder for path in paths)
    return {path: {"label": path.parent.name} if are_labelled else {} for path in paths}


def _document(path: Path) -> str:
    with naming(f"Cannot read {path}"):
        return read_text(path)
