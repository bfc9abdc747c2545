"""Keeping compiled kernels on disk, so that a second process compiles nothing.

A file is named by a hash of all that its code depends on, and is never changed. It starts with a hash of the rest.
It is renamed into place once it is whole, so processes need no lock.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from importlib import resources
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

VARIABLE = "OPTIMUM_OBC_CACHE"
_HASH_BYTES = hashlib.sha256().digest_size
_OTHERS_MAY_WRITE = 0o022


def kept(description: str, make: Callable[[], bytes]) -> bytes:
    """Return what an earlier process made for this description. Or else make it, and keep it if a folder allows."""
    name = hashlib.sha256(_origin() + description.encode()).hexdigest()[:32]
    for folder in _folders():
        if (content := _read(folder / name)) is not None:
            return content
    content = make()
    for folder in _folders():
        with contextlib.suppress(OSError):
            _write(folder / name, content)
            break
    return content


def _folders() -> Iterator[Path]:
    """Yield the user's choice, or else the usual folder and then one for when the home is read-only."""
    if chosen := os.environ.get(VARIABLE):
        yield Path(chosen).expanduser()
        return
    with contextlib.suppress(RuntimeError):  # there is no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "optimum-obc")
    with contextlib.suppress(FileNotFoundError):  # no temporary folder can be written to
        yield Path(tempfile.gettempdir(), f"optimum-obc-{_user()}")


def _read(path: Path) -> bytes | None:
    """Return nothing for a file that is absent or damaged, or that another user could have written."""
    try:
        with path.open("rb") as file:
            status, data = os.fstat(file.fileno()), file.read()
    except OSError:
        return None
    is_trusted = os.name != "posix" or (status.st_uid in (0, _user()) and not status.st_mode & _OTHERS_MAY_WRITE)
    digest, content = data[:_HASH_BYTES], data[_HASH_BYTES:]
    return content if is_trusted and digest == _digest(path, content) else None


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(0o755, parents=True, exist_ok=True)
    handle, temporary = tempfile.mkstemp(dir=path.parent, prefix=".")
    try:
        with open(handle, "wb") as file:
            file.write(_digest(path, content) + content)
        os.chmod(temporary, 0o644)  # an image may be built by root, and served by another user
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _user() -> int:
    return os.geteuid() if os.name == "posix" else 0


@cache
def _origin() -> bytes:
    """Return a hash of the compiler, the system, and this package's source, which is all that kernels are made of."""
    files = sorted((x for x in resources.files(__package__).iterdir() if x.is_file()), key=lambda file: file.name)
    tools = f"{llvmlite.__version__} {llvm.llvm_version_info} {llvm.get_process_triple()}"
    return hashlib.sha256(b"".join([tools.encode(), *(file.read_bytes() for file in files)])).digest()
