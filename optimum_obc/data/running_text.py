"""Running text for a causal language model, which reads windows of it, whatever its lines are."""

from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any

from torch import nn

from ..batches.calibration import LEAST_SAMPLES
from ..batches.decoder import is_causal_language_model
from ..batches.signature import length_limit
from ..config.options import DataOptions
from .samples import TEXT_LENGTH, has_tokenizer
from .sources import Source, open_source
from .sources.source import Files, Items, Lines

_CHARACTERS_PER_TOKEN = 4  # in English. A window that turns out longer is cut.
_LEAST_TOKENS = 64  # in a window. Text that is too little for that is read as it is.


def for_a_language_model(data: Any, model: nn.Module, processor: Any, options: DataOptions) -> Any:
    """Return a text file, or a few long texts, as windows. Any other data stays as it is."""
    if not (is_causal_language_model(model) and has_tokenizer(processor)):
        return data
    source = open_source(data, "train")
    is_few_texts = type(source) is Items and len(source) < LEAST_SAMPLES and all(isinstance(x, str) for x in source)
    if not (isinstance(source, Lines) or is_few_texts):
        return source
    tokens = min(options.max_length or TEXT_LENGTH, length_limit(model, getattr(processor, "tokenizer", processor)))
    size = _window_size(source, _CHARACTERS_PER_TOKEN * tokens)
    if size < _CHARACTERS_PER_TOKEN * min(tokens, _LEAST_TOKENS):
        return source
    return Files(lambda: ({"text": text} for text in _windows(_texts(source), size)), source.folder)


def _window_size(source: Source, most: int) -> int:
    """Windows shrink until there are enough of them."""
    total = 0
    for total in accumulate(map(len, _texts(source))):
        if total >= LEAST_SAMPLES * most:
            return most
    return total // LEAST_SAMPLES


def _texts(source: Source) -> Iterator[str]:
    return (row if isinstance(row, str) else row["text"] for row in source)


def _windows(texts: Iterable[str], size: int) -> Iterator[str]:
    """Each ends before a space, if it has one. A short rest is left out."""
    rest = ""
    for text in texts:
        rest, start = f"{rest}\n{text}" if rest else text, 0
        while len(rest) - start >= size:
            space = rest.rfind(" ", start + size // 2, start + size)
            end = space if space > 0 else start + size
            yield rest[start:end]
            start = end
        rest = rest[start:]
