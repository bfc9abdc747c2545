"""What one cell of a row holds. Each is looked at once, and the later steps go by its `Content`."""

import ast
import os
from collections.abc import Mapping
from contextlib import suppress
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from PIL.Image import Image
from torch import Tensor

from .media import AUDIO_SUFFIXES, IMAGE_SUFFIXES, MOST_CHANNELS

_LEAST_WAVEFORM = 100  # values. A shorter list of floats is a box, or some scores.
_IMAGE_STARTS = (b"\x89PNG", b"\xff\xd8", b"GIF8", b"BM", b"II*\0", b"MM\0*")


class Content(StrEnum):
    BLANK = "nothing"
    TEXT = "text"
    WORDS = "lists of words"
    TEXTS = "lists of texts"
    CONVERSATION = "conversations"
    IMAGE = "images"
    AUDIO = "sounds"
    NUMBERS = "numbers"
    OTHER = "nested values"


class Cell(NamedTuple):
    content: Content
    value: Any


def cells_of(columns: Mapping[Any, Any]) -> dict[str, Cell]:
    """Nested texts get names such as `translation.en`, and a list that was written into a CSV cell is parsed."""
    cells: dict[str, Cell] = {}
    for name, value in columns.items():
        if isinstance(value, str) and value[:2] in ("[{", "['", '["') and value.rstrip()[-1:] == "]":
            with suppress(ValueError):
                # NumPy prints a list of words without commas, and Python would join them into one.
                value = literal_in(value if "', '" in value else value.replace("' '", "', '").replace("'\n '", "', '"))
        content = content_of(value)
        if isinstance(value, Mapping) and content == Content.OTHER and str(name).strip().lower() != "answers":
            cells |= {f"{name}.{key}": Cell(content_of(inner), inner) for key, inner in value.items()}
        else:
            cells[str(name)] = Cell(content, value)
    return cells


def content_of(value: Any) -> Content:
    if value is None or (isinstance(value, float) and value != value):
        return Content.BLANK
    if isinstance(value, str | os.PathLike):
        return _content_of_text(str(value))
    if isinstance(value, Image):
        return Content.IMAGE
    if isinstance(value, bytes):
        return Content.IMAGE if value.startswith(_IMAGE_STARTS) or value[8:12] == b"WEBP" else Content.AUDIO
    if isinstance(value, Mapping):
        if "array" in value:
            return Content.AUDIO
        return content_of(value["bytes"] or value["path"]) if value.keys() == {"bytes", "path"} else Content.OTHER
    if isinstance(value, Tensor | np.ndarray):
        is_float = "float" in str(value.dtype)
        if value.ndim == 1 and len(value) >= _LEAST_WAVEFORM and (is_float or "int16" in str(value.dtype)):
            return Content.AUDIO
        return Content.IMAGE if _is_picture(value) else Content.NUMBERS
    if isinstance(value, list | tuple):
        return _content_of_list(value)
    if hasattr(value, "get_all_samples"):
        return Content.AUDIO
    return Content.NUMBERS if isinstance(value, int | float | np.number) else Content.OTHER


def _is_picture(array: Tensor | np.ndarray) -> bool:
    """A picture has up to four channels, first or last. One without that axis is grey, if its type says so."""
    if array.ndim == 2:
        return "uint" in str(array.dtype) and min(array.shape) > MOST_CHANNELS
    return array.ndim == 3 and min(array.shape[0], array.shape[2]) <= MOST_CHANNELS


def _content_of_text(text: str) -> Content:
    if not text or text.isspace():
        return Content.BLANK
    ending = text[-8:].lower()
    if ending.endswith(IMAGE_SUFFIXES):
        return Content.IMAGE
    return Content.AUDIO if ending.endswith(AUDIO_SUFFIXES) else Content.TEXT


def _content_of_list(values: list[Any] | tuple[Any, ...]) -> Content:
    if not values:
        return Content.BLANK
    if is_conversation(values):
        return Content.CONVERSATION
    if all(isinstance(value, str) for value in values):
        return Content.WORDS if are_words(values) else Content.TEXTS
    if isinstance(values[0], float) and len(values) >= _LEAST_WAVEFORM:
        return Content.AUDIO
    first = values[0]
    while isinstance(first, list | tuple) and first:
        first = first[0]
    content = content_of(first)
    return content if content == Content.NUMBERS or (content == Content.IMAGE and len(values) == 1) else Content.OTHER


def are_words(texts: Any) -> bool:
    """Return whether these are single words. A few, such as "New York", may have a space."""
    spaced = sum(" " in text.strip() for text in texts)
    return 5 * spaced <= len(texts) and sum(map(len, texts)) <= 16 * len(texts)


def is_conversation(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value or not isinstance(value[0], Mapping):
        return False
    turn = value[0]
    return any(
        isinstance(turn.get(who), str) and what in turn for who, what in (("role", "content"), ("from", "value"))
    )


def literal_in(text: str) -> Any:
    """Parse a list or a dict that was written into a cell, also with the `array(…)` that pandas leaves there."""

    class WithoutArrays(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> Any:
            is_array = isinstance(node.func, ast.Name) and node.func.id == "array" and node.args
            return self.visit(node.args[0]) if is_array else node

        def visit_Name(self, node: ast.Name) -> Any:
            constants = {"null": None, "true": True, "false": False}
            return ast.Constant(constants[node.id]) if node.id in constants else node

    try:
        return ast.literal_eval(WithoutArrays().visit(ast.parse(text.strip(), mode="eval")))
    except (SyntaxError, TypeError, RecursionError, MemoryError) as error:
        raise ValueError(str(error)) from error
