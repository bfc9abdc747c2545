"""Perplexity of a causal language model."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from ..data import rows as raw
from ..data.batch import Batch
from ..errors import OBCError
from ..layers.calls import evaluating
from .running import rows_of


def evaluate_perplexity(
    model: nn.Module,
    tokenizer: Any,
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    max_length: int = 1024,
    max_windows: int | None = None,
) -> dict[str, float]:
    """`perplexity`, over windows that do not overlap.

    Args:
        model: A causal language model.
        tokenizer: Its tokenizer.
        data: Texts or rows, which are joined by line breaks, or the path or Hub id of a dataset.
        columns: The column that holds the text, if it cannot be guessed.
        max_length: The tokens in a window.
        max_windows: Stop after this many.
    """
    texts = [value for row in rows_of(data) for value in raw.contents(row, columns)]
    if not all(isinstance(text, str) for text in texts):
        raise OBCError("Perplexity needs text, and this data holds images.")
    tokens = torch.tensor([tokenizer("\n".join(texts), verbose=False)["input_ids"]])
    if tokens.shape[1] < 2:
        raise OBCError("Perplexity needs at least two tokens of text. Pass more data.")
    windows = tokens.split(min(max_length, raw.length_limit(model, tokenizer)), 1)[:max_windows]
    total = 0.0
    with evaluating(model):
        for window in windows:
            logits = Batch((), {"input_ids": window}, 1).run(model)["logits"][0, :-1].float()
            total += float(F.cross_entropy(logits, window[0, 1:].to(logits.device), reduction="sum"))
    return {"perplexity": float(torch.tensor(total / sum(window.shape[1] - 1 for window in windows)).exp())}
