"""What a model takes, as its `forward` and its config tell."""

import inspect
from collections.abc import Mapping
from functools import cache
from typing import Any

from torch import nn

LABELS = ("label", "labels", "label_ids", "start_positions", "end_positions", "next_sentence_label")
MASKS = ("attention_mask", "decoder_attention_mask")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_INPUTS = {
    "text": ("input_ids",),
    "images": ("pixel_values", "flattened_patches"),
    "sounds": ("input_features", "input_values"),
}
_NO_LIMIT = 1 << 30  # tokens, for a model or a tokenizer that states no longest text


class Signature:
    def __init__(self, model: nn.Module) -> None:
        model = _behind_wrappers(model)
        self.config: Any = getattr(model, "config", None)
        self.names = parameters_of(model)
        self.main: str | None = getattr(model, "main_input_name", None)  # only a transformers model has one
        self.required = [name for name, p in self.names.items() if p.default is p.empty and p.kind not in _VARIADIC]
        self.takes_any_keyword = any(p.kind is p.VAR_KEYWORD for p in self.names.values())
        self.has_decoder = getattr(self.config, "is_encoder_decoder", False) and "decoder_input_ids" in self.names
        self.answers_questions = "QuestionAnswering" in type(model).__name__
        # BART's classifiers have a decoder too, but it only reads the source again.
        self.has_target = self.has_decoder and not self.answers_questions and "Classif" not in type(model).__name__

    def takes(self, content: str) -> bool:
        """Return whether the model takes "text", "images" or "sounds". One that does not say may take any."""
        known = {kind for kind, names in _INPUTS.items() if any(name in (*self.names, self.main) for name in names)}
        return content in known or not known

    def accepted(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """Return the keywords to call the model with. A mask may have served only to find the padding."""
        named = {key: value for key, value in inputs.items() if key in self.names}
        passes_them_on = self.takes_any_keyword and not named.keys() - set(MASKS)
        return inputs if passes_them_on else named


def _behind_wrappers(model: nn.Module) -> nn.Module:
    """Return the only child of a module that passes its arguments on, as in `forward(self, *args, **kwargs)`."""
    children = list(model.children())
    passes_on = all(parameter.kind in _VARIADIC for parameter in parameters_of(model).values())
    return _behind_wrappers(children[0]) if passes_on and len(children) == 1 else model


def parameters_of(model: nn.Module) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of `forward`, without `self`."""
    return _parameters(type(model).forward)


@cache
def _parameters(method: Any) -> Mapping[str, inspect.Parameter]:
    return dict(list(inspect.signature(method).parameters.items())[1:])


def length_limit(model: Any, tokenizer: Any) -> int:
    """Return the most tokens that the model takes."""
    config = getattr(model, "config", None)
    text_config = getattr(config, "text_config", None) or config
    positions = getattr(text_config, "max_position_embeddings", 0) or getattr(config, "max_target_positions", 0) or 0
    embeddings = getattr(getattr(model, "base_model", None), "embeddings", None)
    padding = getattr(getattr(embeddings, "position_embeddings", None), "padding_idx", None)
    if padding is not None:  # such models count positions from the padding index on
        positions -= padding + 1
    return int(min(positions if positions > 0 else _NO_LIMIT, getattr(tokenizer, "model_max_length", _NO_LIMIT)))
