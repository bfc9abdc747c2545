"""Long texts, joined from short ones, for a language model that has learned a vector for each position.

A layer's solver puts its errors where the calibration inputs never point. If all texts are short, that is where the
later positions' vectors point, and the model falls apart as it writes on.
"""

from collections.abc import Sequence

import torch
from torch import nn

from .batch import Batch
from .decoder import is_causal_language_model
from .signature import length_limit

_WANTED = 4  # texts that reach the last position. Neighbouring positions have like vectors, so a few are enough.
_LONGEST = 2048  # beyond which one text's logits take gigabytes
_SPARE_ROWS = 2  # that some tables of positions begin with
_BY_TOKEN = {"input_ids", "attention_mask", "token_type_ids"}


def long_texts(model: nn.Module, unpadded: Sequence[Batch], max_length: int | None) -> list[Batch]:
    """Return the texts to add to these batches, which is none for most models."""
    if not _has_learned_positions(model) or any(x.args or x.kwargs.keys() - _BY_TOKEN for x in unpadded):
        return []
    length = min(max_length or _LONGEST, length_limit(model, None))
    texts = [text for batch in unpadded for text in batch.kwargs["input_ids"]]
    lacking = _WANTED - sum(len(text) >= length for text in texts)
    tokens = torch.cat(texts)
    if lacking <= 0 or len(tokens) < length:
        return []
    windows = tokens.unfold(0, length, length)
    return [Batch((), {"input_ids": x[None]}, 1) for x in windows[:: max(1, len(windows) // lacking)][:lacking]]


def _has_learned_positions(model: nn.Module) -> bool:
    if not is_causal_language_model(model):
        return False
    limit = length_limit(model, None)
    words = model.get_input_embeddings()  # type: ignore[operator]
    tables = (x for x in model.modules() if isinstance(x, nn.Embedding) and x is not words)
    return any(0 <= table.num_embeddings - limit <= _SPARE_ROWS for table in tables)
