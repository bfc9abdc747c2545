"""Writing files so that a failure leaves the old ones in place, and nobody else's file is destroyed."""

import filecmp
import itertools
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from safetensors import SafetensorError

from ..errors import OBCError, first_line, listed, warn

BACKUP = "obc-backup"


@dataclass
class Stage:
    """An empty folder to write into, and what to do about the files that are in the target already."""

    path: Path
    outdated: list[str] = field(default_factory=list)  # files that have to go, though no new one has their name
    may_destroy: Callable[[str], bool] = lambda name: False  # any other file in the way is moved aside


def user_path(path: str | os.PathLike[str]) -> Path:
    """Expand `~`, which a shell leaves alone in `--output=~/out` and inside quotes."""
    return Path(os.path.expanduser(path))


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def check_writable(folder: Path, what: str) -> None:
    """Refuse a folder that could not be created or written to, and leave no trace."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        tempfile.TemporaryFile(dir=existing).close()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or first_line(error)
        raise OBCError(f"Cannot write {what} to {folder} ({reason}). Choose another path.") from error


@contextmanager
def staged(folder: Path, what: str) -> Iterator[Stage]:
    """Yield a stage. When all is written, its files move into `folder`."""
    check_writable(folder, what)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".obc-", dir=folder, ignore_cleanup_errors=True) as scratch:
            stage = Stage(Path(scratch, "new"))
            stage.path.mkdir()
            yield stage
            moved = _swap_in(stage, folder, Path(scratch, "old"))
    except (OSError, SafetensorError) as error:
        raise OBCError(
            f"Cannot write {what} to {folder} ({first_line(error)}). What was there is unchanged. "
            "Free some space or choose another path, and try again."
        ) from error
    if moved:
        warn(
            f"{listed(moved[1])} in {folder} did not come from optimum-obc and would have been lost, so "
            f"{'it is' if len(moved[1]) == 1 else 'they are'} now in {moved[0]}. To skip that, pass overwrite=True, "
            "or --overwrite."
        )


def write_page(path: Path, text: str, what: str, overwrite: bool = False) -> None:
    """Write an HTML or SVG file. It ends in a checksum, by which a later call knows that it may replace it."""

    def sealed(content: bytes) -> bytes:
        return content + f"<!-- optimum-obc {zlib.crc32(content):08x} -->\n".encode()

    def is_ours(name: str) -> bool:
        content = path.read_bytes() if path.stat().st_size < 1 << 26 else b""
        return content == sealed(content[: -len(sealed(b""))])

    with staged(path.parent, what) as stage:
        (stage.path / path.name).write_bytes(sealed(text.encode()))
        stage.may_destroy = lambda name: overwrite or is_ours(name)


def _swap_in(stage: Stage, folder: Path, scratch: Path) -> tuple[Path, list[str]] | None:
    """Move the staged files into place. Return where other people's files went, and their names, if any did."""
    fresh = files_in(stage.path)
    for name in fresh:
        with open(stage.path / name, "rb+") as file:
            os.fsync(file.fileno())
    names = [*fresh, *(name for name in stage.outdated if name not in fresh and (folder / name).is_file())]
    present = [name for name in names if (folder / name).exists()]
    same = [name for name in present if name in fresh and filecmp.cmp(folder / name, stage.path / name, shallow=False)]
    foreign = [name for name in present if name not in same and not stage.may_destroy(name)]
    aside = next(path for n in itertools.count(1) if not os.path.lexists(path := folder / f"{BACKUP}-{n}"))
    backups = {name: (aside if name in foreign else scratch) / name for name in present}

    touched = []
    try:
        for name, backup in backups.items():
            _back_up(folder / name, backup)
        for name in names:
            touched.append(name)
            if name in fresh:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(stage.path / name, folder / name)
            else:
                (folder / name).unlink()
    except BaseException:
        for name in touched:
            if name in backups:
                shutil.move(backups[name], folder / name)
            else:
                with suppress(FileNotFoundError, NotADirectoryError):
                    (folder / name).unlink()
        shutil.rmtree(aside, ignore_errors=True)  # every file is back in its place
        raise
    return (aside, foreign) if foreign else None


def _back_up(path: Path, backup: Path) -> None:
    """Give the file a second link, so that it is never absent from its place."""
    backup.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(path.resolve(), backup)
    except OSError:
        shutil.copy2(path, backup)
