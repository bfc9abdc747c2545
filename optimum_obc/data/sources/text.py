"""Text files, which are UTF-8 and may be gzipped, and the limits that keep a damaged file from taking the memory."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ...errors import OBCError, first_line

MOST_LINE = 256 << 20  # characters
ALWAYS_UNPACKED, MOST_EXPANSION = 256 << 20, 200  # an archive may unpack to these bytes, or to this many times its size
PADDING = " \t\r\n\ufeff\x1a"  # besides spaces, the marks that Windows puts at the start and at the end of a file
_RESAVE = 'Save it with the encoding UTF-8, which a spreadsheet calls "CSV UTF-8".'


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            yield file
    except (OSError, EOFError, zlib.error) as error:
        raise OBCError(f"It is damaged or unreadable ({first_line(error)}). Fetch or save it again.") from error


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    with open_bytes(path) as file:
        try:
            yield io.TextIOWrapper(file, "utf-8-sig")
        except UnicodeDecodeError as error:
            near = error.object[max(0, error.start - 20) : error.end + 20]
            raise OBCError(f"It is not UTF-8, as {near!r} shows. {_RESAVE}") from error


def check_text(path: Path, has_lines: bool = True) -> None:
    """Go through the file once, so that a fault at its end is not found after the work."""
    size, line, packed_size = 0, 0, path.stat().st_size
    with open_text(path) as text:
        while chunk := text.read(1 << 20):
            size += len(chunk)
            line = len(chunk.rpartition("\n")[2]) + line * ("\n" not in chunk)
            check_unpacked(size, packed_size)
            if has_lines and line > MOST_LINE:
                raise OBCError(f"A line is longer than the limit of {MOST_LINE >> 20} MB. Put one sample on a line.")
            if "\0" in chunk:
                raise OBCError(f"It holds zero bytes, as binary files and UTF-16 do. {_RESAVE}")


def read_text(path: Path) -> str:
    with open_text(path) as text:
        content = text.read(MOST_LINE + 1)
    if len(content) > MOST_LINE:
        raise OBCError(f"It is longer than the limit of {MOST_LINE >> 20} MB. Split it.")
    check_text(path)
    return content.strip(PADDING)


def check_unpacked(size: int, packed_size: int) -> None:
    if size > max(ALWAYS_UNPACKED, MOST_EXPANSION * packed_size):
        raise OBCError(
            f"It unpacks to more than the limit of {ALWAYS_UNPACKED >> 20} MB and {MOST_EXPANSION} times its own size. "
            "If it is real data, unpack it first."
        )
