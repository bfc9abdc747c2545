"""Banning tokens in `generate` by their indices. transformers searches the whole vocabulary for them at each step."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import torch
import transformers as hf
from torch import Tensor, nn

from ..layers.wrappers import outermost_transformers

_METHOD = "_get_logits_processor"
_BANS: dict[type, tuple[str, Callable[[Any, int], bool]]] = {  # where each has its tokens, and at which lengths it bans
    hf.SuppressTokensLogitsProcessor: ("suppress_tokens", lambda own, length: True),
    hf.SuppressTokensAtBeginLogitsProcessor: ("begin_suppress_tokens", lambda own, length: length == own.begin_index),
    hf.MinLengthLogitsProcessor: ("eos_token_id", lambda own, length: length < own.min_length),
    hf.MinNewTokensLengthLogitsProcessor: (
        "eos_token_id",
        lambda own, length: length - own.prompt_length_to_skip < own.min_new_tokens,
    ),
}


def speed_up_bans(model: nn.Module) -> None:
    for part in outermost_transformers(model):
        if hasattr(type(part), _METHOD) and part.can_generate():
            vars(part)[_METHOD] = partial(_processors, part)


def _processors(model: Any, /, *args: Any, **kwargs: Any) -> Any:
    processors = getattr(type(model), _METHOD)(model, *args, **kwargs)
    for index, own in enumerate(processors):
        if type(own) in _BANS:  # it may be the caller's, so it stays as it is
            processors[index] = object.__new__(_QUICKER[type(own)])
            processors[index].__dict__ = vars(own)
    return processors


def _ban(own: Any, input_ids: Tensor, scores: Tensor) -> Tensor:
    name, applies = _BANS[type(own).__base__]  # type: ignore[index]
    if not applies(own, input_ids.shape[-1]):
        return scores.clone()  # as the stock one does. A later processor may work in place.
    tokens = getattr(own, name).reshape(-1).tolist()
    return scores.index_fill(-1, _known(tuple(tokens), scores.shape[-1], scores.device), -torch.inf)


@lru_cache(16)
def _known(tokens: tuple[int, ...], vocabulary: int, device: torch.device) -> Tensor:
    return torch.tensor([token for token in tokens if 0 <= token < vocabulary], dtype=torch.long, device=device)


_QUICKER = {kind: type(kind.__name__, (kind,), {"__call__": _ban}) for kind in _BANS}
