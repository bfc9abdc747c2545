"""A text file as lines, whether it is gzipped or not, and in whichever encoding it was saved."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import OBCError, first_line, warn
from . import limits

_CHUNK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The letters beyond ASCII of each language that a Windows code page serves.
_ALPHABETS = {
    "cp1252": "àâæçéèêëîïôœùûüÿ äöüßé áéíóúüñªº áàâãçéêíóôõúªº àèéìòóù æøåé åäöéš áðéíóúýþæö àçèéíïòóúü".split(),
    "cp1250": "ąćęłńóśźż áčďéěíňóřšťúůýž áäčďéíĺľňóôŕšťúýž áéíóöőúüű ăâîşţ čćđšž".split(),
    "cp1254": ["çğıİöşüâîû"],
    "cp1257": ["ąčęėįšųūž", "āčēģīķļņšūž"],
}
_SYMBOL_IN_A_WORD = re.compile(r"[A-Za-z][£¥¯¼¾¿³¹][A-Za-z]")
_RESAVE = "Save it as UTF-8."


class TextFile:
    """Opening one checks all its bytes against the encoding and the limits. It can then be read many times."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with open_bytes(path) as file:
            self.encoding = _marked_encoding(file.read(4096))
        invalid = self._first_invalid_bytes()
        if invalid is None:
            return
        if self.encoding != "utf-8":
            raise OBCError(f"It is not valid {self.encoding}. {_RESAVE}")
        _check_western(invalid)
        self.encoding = "cp1252"
        if self._first_invalid_bytes() is not None:
            raise OBCError(f"It is neither UTF-8 nor Windows-1252. {_RESAVE}")
        word = re.findall(r"\w*[^\0-\x7f]\w*", invalid.decode("cp1252"))[0][:40]
        warn(f"{path.name} is not UTF-8, so it is read as Windows-1252. If {word!r} looks wrong, save it as UTF-8.")

    @contextmanager
    def open(self) -> Iterator[io.TextIOWrapper]:
        """Yield the text, with `\\n` for every kind of line end."""
        with open_bytes(self._path) as file:
            yield io.TextIOWrapper(file, self.encoding)

    def lines(self) -> Iterator[str]:
        """Yield each line with its end, but without the mark that DOS put at the end of a file."""
        with self.open() as text:
            for number, line in enumerate(iter(lambda: text.readline(limits.MOST_LINE + 1), ""), 1):
                limits.check_line(len(line), number)
                yield line.rstrip("\x1a")

    def read(self) -> str:
        with self.open() as text:
            content = text.read(limits.MOST_LINE + 1)
        limits.check_line(len(content), 1)
        return content.rstrip("\x1a")

    def _first_invalid_bytes(self) -> bytes | None:
        """Return the first stretch of the file that does not decode, if there is one."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        size, packed_size, chunk = 0, self._path.stat().st_size, b""
        with open_bytes(self._path) as file:
            try:
                for chunk in iter(lambda: file.read(_CHUNK), b""):
                    size += len(chunk)
                    limits.check_unpacked(size, packed_size)
                    if "\0" in decoder.decode(chunk):
                        raise OBCError("It holds binary data, not text. Export it as CSV, JSON Lines or Parquet.")
                decoder.decode(b"", final=True)
            except UnicodeDecodeError:
                return chunk
        return None


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """Yield the file's bytes, unpacked if they are gzipped."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
    except (OSError, EOFError, zlib.error) as error:
        raise OBCError(f"It is damaged or unreadable ({first_line(error)}). Fetch or save it again.") from error


def _marked_encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even_zeros, odd_zeros = start[::2].count(0), start[1::2].count(0)
    if 8 * abs(odd_zeros - even_zeros) > len(start):  # Latin letters in UTF-16 have a zero on one side
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8"


def _check_western(data: bytes) -> None:
    """Nearly any bytes decode as Windows-1252, so refuse those that would then be nonsense."""
    if not _fits("cp1252", data):
        for encoding in ("cp1250", "cp1254", "cp1257"):
            if _fits(encoding, data):
                raise OBCError(f"It is not UTF-8, and seems to be Windows-{encoding[2:]} ({encoding}). {_RESAVE}")
    # Western letters with accents stand alone or in twos. Other scripts make long runs of such bytes.
    runs = re.findall(rb"[\x80-\x84\x86-\x90\x98-\x9f\xa1-\xff]+", data)
    is_another_script = 10 * sum(len(run) > 2 or run.startswith(b"\xa8") for run in runs) > len(runs)
    valid_characters = len(re.sub(r"[\0-\x7f]+", "", data.decode(errors="ignore")))
    is_damaged_utf8 = 8 * valid_characters > len(runs)
    if is_another_script or is_damaged_utf8 or _SYMBOL_IN_A_WORD.search(data.decode("cp1252", "replace")):
        raise OBCError(f"It is not valid UTF-8, nor Western text in Windows-1252. {_RESAVE}")


def _fits(encoding: str, data: bytes) -> bool:
    """Return whether the text's letters all belong to one language, with no symbol in the place of a letter."""
    text = data.decode(encoding, "replace")
    if "\ufffd" in text or re.search(r"[A-Za-z][£¥¯¼¾¿³¹]|[¯³¹][A-Za-z]", text):
        return False
    letters = {character for character in set(text) if character.isalpha() and not character.isascii()}
    return any(letters <= set(alphabet + alphabet.upper()) for alphabet in _ALPHABETS[encoding])
