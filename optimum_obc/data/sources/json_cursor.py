"""Walking through JSON a value at a time, so that a large document is never held whole."""

import json
import re
from collections.abc import Iterator
from typing import IO, Any

from ...errors import OBCError
from . import limits

_CHUNK = 1 << 20
_BLANKS = re.compile(r"[\s\x1a\ufeff]*")
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_ESCAPE = re.compile(r"\\ud[89ab]..\\ud[c-f]..|(?P<half>\\ud[89a-f]..)|\\.", re.IGNORECASE)
_LONGEST_TOKEN = 32  # an error this near the end of what has been read may only mean that the rest is missing


class JsonCursor:
    def __init__(self, text: IO[str]) -> None:
        self._text, self._decoder = text, json.JSONDecoder()
        self._buffer, self._position, self._lines_before = "", 0, 0

    def peek(self) -> str:
        """Return the first character of the next token, or nothing at the end of the file."""
        while True:
            self._position = _BLANKS.match(self._buffer, self._position).end()  # type: ignore[union-attr]
            if self._position < len(self._buffer) or not self._read_more():
                return self._buffer[self._position : self._position + 1]

    def value(self) -> Any:
        """Read the next value whole."""
        self.peek()
        while True:
            try:
                value, end = self._decoder.raw_decode(self._buffer, self._position)
            except json.JSONDecodeError as error:
                may_go_on = error.msg.startswith("Unterminated") or error.pos + _LONGEST_TOKEN > len(self._buffer)
                line = self._line(error.pos)
                if not may_go_on or not self._read_more():
                    raise _invalid(error.msg, line) from error
            except RecursionError as error:
                raise self._too_deep() from error
            except ValueError as error:  # a number with thousands of digits
                raise _invalid("A number is too long", self._line(self._position)) from error
            else:
                if end + _LONGEST_TOKEN > len(self._buffer) and isinstance(value, int | float) and self._read_more():
                    continue
                self._check_nesting(value, end)
                self._check_characters(end)
                self._position = end
                return value

    def values(self) -> Iterator[Any]:
        """Read values up to the end of the file, as in JSON Lines."""
        while self.peek():
            yield self.value()

    def elements(self) -> Iterator[Any]:
        """Read the values in the next list or object."""
        return (self.value() for _ in self.keys())

    def keys(self) -> Iterator[Any]:
        """Step through the next object, or list, where keys are None. The caller reads each value."""
        closing = "}" if self.peek() == "{" else "]"
        self._position += 1
        is_first = True
        while self.peek() != closing:
            if not is_first:
                self._skip(",")
            is_first, key = False, None
            if closing == "}":
                key = str(self.value())
                self._skip(":")
            yield key
        self._position += 1

    def _skip(self, token: str) -> None:
        if self.peek() != token:
            raise _invalid(f"Expecting {token!r}", self._line(self._position))
        self._position += 1

    def _read_more(self) -> bool:
        unread = len(self._buffer) - self._position
        limits.check_line(unread, self._line(self._position))
        more = self._text.read(max(_CHUNK, min(unread, limits.MOST_LINE + 1 - unread)))
        if more:
            self._lines_before = self._line(self._position) - 1
            self._buffer, self._position = self._buffer[self._position :] + more, 0
        return bool(more)

    def _check_nesting(self, value: Any, end: int) -> None:
        brackets = self._buffer.count("[", self._position, end) + self._buffer.count("{", self._position, end)
        if brackets <= limits.MOST_NESTING:
            return
        level = [value]
        for _ in range(limits.MOST_NESTING):
            containers = (item.values() if isinstance(item, dict) else item for item in level if _is_nested(item))
            level = [child for container in containers for child in container if _is_nested(child)]
        if level:
            raise self._too_deep()

    def _check_characters(self, end: int) -> None:
        """Python's JSON accepts half of a surrogate pair, which is no character, and which no tokenizer takes."""
        if not _SURROGATE.search(self._buffer, self._position, end):
            return
        for escape in _ESCAPE.finditer(self._buffer, self._position, end):
            if escape["half"]:
                raise OBCError(
                    f"Its line {self._line(escape.start())} holds {escape[0]}, which is half of a character: a lone "
                    "surrogate, as when a text was cut within an emoji. Remove it."
                )

    def _too_deep(self) -> OBCError:
        line = self._line(self._position)
        return OBCError(f"Its line {line} is nested deeper than the limit of {limits.MOST_NESTING} levels. Flatten it.")

    def _line(self, position: int) -> int:
        return self._lines_before + self._buffer.count("\n", 0, position) + 1


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list)


def _invalid(reason: str, line: int) -> OBCError:
    return OBCError(f"It is not valid JSON or JSON Lines ({reason}, in line {line}). Mend that place.")
