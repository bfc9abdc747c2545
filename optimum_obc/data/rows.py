"""Raw rows: finding their text or image, and putting it through the processor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL.Image import Image
from torch import Tensor

from ..errors import OBCError, first_line, listed

KNOWN_COLUMNS = (
    ("question", "context"),
    ("sentence1", "sentence2"),
    ("premise", "hypothesis"),
    ("question1", "question2"),
    ("question", "sentence"),
    ("image",),
    ("img",),
    ("text",),
    ("sentence",),
    ("content",),
)
_NOT_INPUT = ("id", "idx", "label", "labels", "title", "url", "file", "path")
QUESTION_LENGTH, TEXT_LENGTH = 384, 512


def is_raw(value: Any) -> bool:
    """Whether this is a text or an image, or the hole where one is missing."""
    if isinstance(value, np.ndarray):
        return value.dtype == np.uint8 and value.ndim == 3
    return value is None or isinstance(value, str | Image)


def find_column(row: Mapping[str, Any], *wanted: str) -> str | None:
    """The first of these columns that the row has, in whatever letter case."""
    names = {str(name).strip().lower(): name for name in row}
    return next((names[name.strip().lower()] for name in wanted if name.strip().lower() in names), None)


def input_columns(row: Mapping[str, Any], chosen: Sequence[str] | None = None) -> list[str]:
    """The columns that hold a row's text, pair of texts, or image."""
    for names in [chosen] if chosen else KNOWN_COLUMNS:
        found = [column for name in names if (column := find_column(row, name)) is not None]
        if len(found) == len(names):
            return found
    raw = [name for name, value in row.items() if is_raw(value) and str(name).strip().lower() not in _NOT_INPUT]
    candidates = [name for name in raw if isinstance(row[name], Image)] or raw
    if len(candidates) == 1 and not chosen:
        return candidates
    problem = f"The data has no {listed(map(repr, chosen))}" if chosen else "Cannot tell which column is the input"
    raise OBCError(
        f"{problem}. Its columns are {listed(map(repr, row), 12)}. "
        'Name one or two of them with columns=["…"], or --columns on the command line.'
    )


def contents(row: Any, columns: Sequence[str] | None = None) -> tuple[Any, ...]:
    """A row's one or two texts, or its image. Nothing, if it is blank."""
    if isinstance(row, Mapping):
        values = [row[name] for name in input_columns(row, columns)] if any(v is not None for v in row.values()) else []
        values = [str(value) if isinstance(value, int | float) else value for value in values]
    elif isinstance(row, list | tuple):
        values = list(row[:2] if all(isinstance(value, str) for value in row[:2]) else row[:1])
    else:
        values = [row]
    if strays := [type(value).__name__ for value in values if not is_raw(value) and not isinstance(value, Tensor)]:
        raise OBCError(f"The input column holds {strays[0]}, not text or images. Name another with columns.")
    return tuple(value for value in values if value is not None and (not isinstance(value, str) or value.strip()))


def length_limit(model: Any, tokenizer: Any) -> int:
    """The most tokens that the model takes."""
    config = getattr(model, "config", None)
    positions = getattr(config, "max_position_embeddings", None) or 0
    embeddings = getattr(getattr(model, "base_model", None), "embeddings", None)
    padding = getattr(getattr(embeddings, "position_embeddings", None), "padding_idx", None)
    if padding is not None:  # such models count positions from the padding index on
        positions -= padding + 1
    return int(min(positions if positions > 0 else 1 << 30, getattr(tokenizer, "model_max_length", 1 << 30)))


def encode(values: tuple[Any, ...], processor: Any, model: Any, max_length: int | None = None) -> dict[str, Any]:
    """One sample's model inputs, with a batch axis."""
    is_text = isinstance(values[0], str)
    kind = "a tokenizer" if is_text else "an image processor"
    if processor is None:
        raise OBCError(
            f"Raw {'text needs' if is_text else 'images need'} {kind}. Pass it as processor, or pass tensors."
        )
    tool = getattr(processor, "tokenizer" if is_text else "image_processor", processor)
    try:
        if is_text:
            usual = QUESTION_LENGTH if "QuestionAnswering" in type(model).__name__ else TEXT_LENGTH
            length = min(max_length or usual, length_limit(model, tool))
            return dict(tool(*values, truncation=True, max_length=length, return_tensors="pt"))
        image = values[0]
        if isinstance(image, Image):
            image = image.convert("L" if getattr(getattr(model, "config", None), "num_channels", 3) == 1 else "RGB")
        return dict(tool(images=image, return_tensors="pt"))
    except (TypeError, ValueError, AttributeError, OSError) as error:
        raise OBCError(
            f"{type(tool).__name__} cannot process this data ({first_line(error)}). "
            f"It needs {kind}: check that the data suits the model."
        ) from error
