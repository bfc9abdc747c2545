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

from filelock import FileLock, Timeout
from safetensors import SafetensorError

from ..errors import OBCError, first_line, listed, warn

BACKUP = "obc-backup"
_SCRATCH, _LOCK = ".obc-", "lock"


@dataclass
class Stage:
    """An empty folder to write into, and what to do about the files that are in the target already."""

    path: Path
    outdated: list[str] = field(default_factory=list)  # files that have to go, though no new one has their name
    vital: list[str] = field(default_factory=list)  # new files that nothing loads without, such as the weights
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
        with _scratch_in(folder) as scratch:
            stage = Stage(scratch / "new")
            stage.path.mkdir()
            yield stage
            _settle(stage.path)
            moved = _swap_in(stage, folder, scratch / "old")
        _sweep(folder, is_replaced=bool(stage.vital))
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


def set_aside_by_killed_saves(folder: Path) -> list[Path]:
    """Return the folders in which saves that never ended have left the files that they were replacing."""
    return sorted(folder.glob(f"{_SCRATCH}*/old"))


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


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder. Its lock tells other processes that it is in use, and ends when this one dies."""
    with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=folder, ignore_cleanup_errors=True) as scratch:
        with FileLock(Path(scratch, _LOCK)):
            yield Path(scratch)


def _sweep(folder: Path, is_replaced: bool) -> None:
    """Delete what killed saves have left. The files that they set aside stay until a whole model `is_replaced`."""
    for scratch in (path.parent for path in folder.glob(f"{_SCRATCH}*/new")):
        if is_replaced or not (scratch / "old").exists():
            with suppress(Timeout, OSError):
                with FileLock(scratch / _LOCK, blocking=False):
                    pass
                shutil.rmtree(scratch)


def _settle(stage: Path) -> None:
    """Put the files on the disk, with the rights that the umask gives. safetensors makes its own private."""
    mode = stage.stat().st_mode & 0o666
    for name in files_in(stage):
        with open(stage / name, "rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # not every file system has rights
            (stage / name).chmod(mode)


def _swap_in(stage: Stage, folder: Path, scratch: Path) -> tuple[Path, list[str]] | None:
    """Move the staged files into place. Return where other people's files went, and their names, if any did.

    The old weights go first and the new ones come last. So wherever a kill strikes, no loader finds a mix.
    """
    fresh = sorted(files_in(stage.path), key=lambda name: name in stage.vital)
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
        for name in present:
            if name in stage.vital or name in stage.outdated:
                touched.append(name)
                (folder / name).unlink()
        for name in fresh:
            touched.append(name)
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(stage.path / name, folder / name)
    except BaseException:
        for name in sorted(set(touched), key=lambda name: name in stage.vital or name in stage.outdated):
            if name in backups:
                shutil.move(backups[name], folder / name)
            else:
                with suppress(FileNotFoundError, NotADirectoryError):
                    (folder / name).unlink()
        shutil.rmtree(aside, ignore_errors=True)  # every file is back in its place
        raise
    return (aside, foreign) if foreign else None


def _back_up(path: Path, backup: Path) -> None:
    """Give the file a second link, which takes no room."""
    backup.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(path.resolve(), backup)
    except OSError:
        shutil.copy2(path, backup)
