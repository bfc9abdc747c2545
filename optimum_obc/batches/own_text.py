"""Calibration text that a causal language model writes itself."""

from typing import Any

import torch
from torch import nn

from ..errors import OBCError, first_line
from .decoder import is_causal_language_model
from .signature import length_limit

_TOKENS, _AT_ONCE = 256, 64  # in a text; texts in a batch
_MARK = "\ue000"  # a private character, which no template holds


def write_texts(model: Any, processor: Any, tokens: float, max_length: int | None, seed: int) -> list[dict[str, Any]]:
    """Return samples with about so many `tokens` in all.

    Each goes on from one random token, at a temperature of 1. With a chat template, every second one begins as a
    user's turn does, and the model writes both sides.
    """
    tokenizer = getattr(processor, "tokenizer", processor)
    length = text_length(model, processor, max_length)
    vocabulary = min(model.config.get_text_config().vocab_size, len(tokenizer) if tokenizer else 1 << 30)
    openings, texts = [x[: length // 2] for x in _openings(tokenizer)], []
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        for opening in openings:
            firsts = torch.randint(vocabulary, (-(-int(tokens) // (length * len(openings))), 1))
            starts = torch.cat([firsts.new_tensor(opening).expand(len(firsts), -1), firsts], 1)
            texts += [text for part in starts.split(_AT_ONCE) for text in _continued(model, part, length)]
    return [{"input_ids": text.tolist()} for text in texts]


def text_length(model: nn.Module, processor: Any, max_length: int | None) -> int:
    return max(2, min(max_length or _TOKENS, length_limit(model, getattr(processor, "tokenizer", processor))))


def can_write(model: Any) -> bool:
    return is_causal_language_model(model) and model.main_input_name == "input_ids"


def _openings(tokenizer: Any) -> list[list[int]]:
    """Return the tokens that a plain text begins with, and those that a chat does."""
    if tokenizer is None:
        return [[]]
    plain = [token for token in tokenizer("a")["input_ids"][:1] if token == tokenizer.bos_token_id]
    if not getattr(tokenizer, "chat_template", None):
        return [plain]
    before_turn = tokenizer.apply_chat_template([{"role": "user", "content": _MARK}], tokenize=False).partition(_MARK)[
        0
    ]
    return [plain, tokenizer(before_turn, add_special_tokens=False)["input_ids"]]


def _continued(model: Any, starts: torch.Tensor, length: int) -> torch.Tensor:
    """Sample at a temperature of 1 to the full length. The model's own generation settings would skew the text."""
    sampling = {"do_sample": True, "temperature": 1.0, "top_k": 0, "top_p": 1.0, "repetition_penalty": 1.0}
    sizes = {"max_new_tokens": length - starts.shape[1], "num_beams": 1, "eos_token_id": None, "pad_token_id": 0}
    starts = starts.to(model.device) if model.device.type != "meta" else starts
    try:
        texts: torch.Tensor = model.generate(starts, attention_mask=torch.ones_like(starts), **sampling, **sizes)
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        raise OBCError(f"The model cannot write its own calibration text ({first_line(error)}). Pass some.") from error
    return texts.cpu()
