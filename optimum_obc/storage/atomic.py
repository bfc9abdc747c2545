"""Writing files so that a failure leaves the old ones in place."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError

from ..errors import OBCError, first_line


def check_writable(folder: Path, what: str) -> None:
    """Refuse a folder that could not be created or written to, and leave no trace."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        tempfile.TemporaryFile(dir=existing).close()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or first_line(error)
        raise OBCError(f"Cannot write {what} to {folder} ({reason}). Choose another path.") from error


@contextmanager
def staged(folder: Path, what: str, outdated: Callable[[], list[str]] = list) -> Iterator[Path]:
    """Yield an empty folder. When all is written, its files move into `folder` and the `outdated` go."""
    check_writable(folder, what)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".obc-", dir=folder, ignore_cleanup_errors=True) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            yield new
            _swap_in(new, folder, old, outdated())
    except (OSError, SafetensorError) as error:
        raise OBCError(
            f"Cannot write {what} to {folder} ({first_line(error)}). What was there is unchanged. "
            "Free some space or choose another path, and try again."
        ) from error


def _swap_in(new: Path, folder: Path, old: Path, outdated: list[str]) -> None:
    fresh = sorted(str(path.relative_to(new)) for path in new.rglob("*") if path.is_file())
    names = [*fresh, *(name for name in outdated if name not in fresh and (folder / name).is_file())]
    for name in fresh:
        with open(new / name, "rb+") as file:
            os.fsync(file.fileno())
    for name in names:
        if (folder / name).exists():
            _back_up(folder / name, old / name)
    try:
        for name in names:
            if name in fresh:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(new / name, folder / name)
            else:
                (folder / name).unlink()
    except BaseException:
        for name in names:
            if (old / name).exists():
                shutil.move(old / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        raise


def _back_up(path: Path, backup: Path) -> None:
    """Give the file a second link, so that it is never absent from its place."""
    backup.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(path, backup)
    except OSError:
        shutil.copy2(path, backup)
