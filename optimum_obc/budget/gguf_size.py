"""The size of a GGUF file, before it is written. It is a little less than this says."""

import json
from collections.abc import Collection
from functools import lru_cache
from typing import Any

from torch import nn

from ..config.level import Level
from ..layers.kinds import Layer
from ..storage.packed import Header
from .costs import Costs

_OF_A_TENSOR, _OF_SETTINGS = 128, 8192  # bytes: a name, a shape and padding; and the architecture's keys
_OF_A_STRING, _OF_A_TOKEN = 8, 8  # a length; and a type with a score


def gguf_costs(model: nn.Module, processor: Any, choosing: Collection[Layer], dense: int) -> Costs:
    """Whatever else the model holds is counted as float32, in which llama.cpp wants vectors and routers."""
    chosen = {layer.parameter for layer in choosing}
    tensors = sum(_OF_A_TENSOR + 4 * weight.numel() * (weight not in chosen) for weight in model.parameters())
    return Costs(
        dense, _OF_SETTINGS + tensors + _tokenizer_bytes(model, getattr(processor, "tokenizer", processor)), _bytes
    )


def _bytes(layer: Layer, level: Level) -> int:
    """Our packed tensors hold the same fields as llama.cpp's blocks, in another order."""
    header = Header.of(layer.shape, layer.parameter.dtype, level.without_zeros(), layer.parameter.numel())
    return header.nbytes


def _tokenizer_bytes(model: Any, tokenizer: Any) -> int:
    if not hasattr(tokenizer, "backend_tokenizer"):
        return 0
    return _vocabulary_bytes(tokenizer, model.config.get_text_config().vocab_size)


@lru_cache(1)
def _vocabulary_bytes(tokenizer: Any, rows: int) -> int:
    tokens = [*tokenizer.get_vocab(), *(f"[PAD{index}]" for index in range(len(tokenizer), rows))]
    merges = json.loads(tokenizer.backend_tokenizer.to_str())["model"].get("merges", [])
    strings = [*tokens, *(x if isinstance(x, str) else " ".join(x) for x in merges), str(tokenizer.chat_template)]
    return sum(_OF_A_STRING + len(text.encode()) for text in strings) + _OF_A_TOKEN * len(tokens)
