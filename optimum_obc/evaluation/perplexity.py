"""Perplexity of a causal language model."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from ..batches.batch import Batch
from ..batches.signature import length_limit
from ..data.samples import SampleEncoder
from ..data.sources import open_source
from ..errors import OBCError
from ..layers.calls import evaluating
from .running import raw_rows, with_reading

_STRETCH = 1 << 21  # characters that are tokenized at once


def evaluate_perplexity(
    model: nn.Module,
    tokenizer: Any,
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    max_length: int = 1024,
    max_windows: int | None = None,
) -> dict[str, float]:
    """Return `perplexity`, over windows that do not overlap. Each begins with a start token, if the text does.

    Args:
        model: A causal language model.
        tokenizer: Its tokenizer.
        data: Texts or rows, which are joined by line breaks, or the path or Hub id of a dataset.
        columns: The column that holds the text, if it cannot be guessed.
        max_length: The tokens in a window.
        max_windows: Stop after this many.
    """
    source = open_source(data, "validation")
    reading, rows = with_reading(raw_rows(source, model, tokenizer), model, columns)
    if reading.image or reading.audio:
        raise OBCError("Perplexity needs text, and this data holds images or sounds.")
    encoder = SampleEncoder(model, tokenizer, reading, None, source.folder)
    length, ids = min(max_length, length_limit(model, tokenizer)), list[int]()
    for text in _stretches(text for row in rows for text in encoder.texts(row)):
        starts_itself = bool(tokenizer.bos_token) and text.startswith(tokenizer.bos_token)
        ids += tokenizer(text, verbose=False, add_special_tokens=not ids and not starts_itself)["input_ids"]
        if max_windows and len(ids) >= max_windows * length:
            break
    tokens = torch.tensor([ids])
    if tokens.shape[1] < 2:
        raise OBCError("Perplexity needs at least two tokens of text. Pass more data.")
    has_start = int(ids[0] == tokenizer.bos_token_id and length > 1)  # without which such a model is far worse
    windows = [
        torch.cat([tokens[:, :has_start], x], 1)
        for x in tokens[:, has_start:].split(length - has_start, 1)[:max_windows]
    ]
    total = 0.0
    with evaluating(model):
        for window in windows:
            logits = Batch((), {"input_ids": window}, 1).run(model)["logits"][0, :-1].float()
            total += float(F.cross_entropy(logits, window[0, 1:].to(logits.device), reduction="sum"))
    return {"perplexity": float(torch.tensor(total / sum(window.shape[1] - 1 for window in windows)).exp())}


def _stretches(texts: Iterable[str]) -> Iterator[str]:
    """Yield the texts joined by line breaks, in pieces that end before a space and that a tokenizer can take."""
    pending, size = list[str](), 0
    for index, text in enumerate(texts):
        pending.append(f"\n{text}" if index else text)
        size += len(pending[-1])
        if size <= _STRETCH:
            continue
        joined, start = "".join(pending), 0
        while len(joined) - start > _STRETCH:
            space = joined.rfind(" ", start + 1, start + _STRETCH)
            end = space if space > 0 else start + _STRETCH
            yield joined[start:end]
            start = end
        pending, size = [joined[start:]], len(joined) - start
    yield "".join(pending)
