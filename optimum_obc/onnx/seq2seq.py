"""An encoder-decoder as the three graphs that optimum-onnx generates with.

The encoder runs once. The first decoder step fills the cache, and each later step extends its own half of that.
"""

from itertools import chain, product
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DynamicCache, EncoderDecoderCache
from transformers.modeling_outputs import BaseModelOutput

from ..batches.batch import Batch
from ..calibration.closeness import relative_error
from ..errors import warn
from .flat import PAST, PRESENT, FlatModel, cache_argument

_TOKENS, _CACHED = 6, 3  # that the decoder is traced and checked with
_MASK, _ENCODER_MASK = "attention_mask", "encoder_attention_mask"


class FlatEncoder(FlatModel):
    def __init__(self, model: Any, example: Batch) -> None:
        super().__init__(model, example)
        self._keys = [model.main_input_name]
        if model.main_input_name == "input_ids":  # optimum passes no mask with sound or images
            self._keys.append(_MASK)
        self.input_names, self.output_names = self._keys, ["last_hidden_state"]

    def _outputs(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        model: Any = self.model
        return (model.get_encoder()(**dict(zip(self._keys, inputs, strict=True)))[0],)


class FirstStep(FlatModel):
    """The decoder without a cache. It returns the keys and values of its own tokens, and those of the encoder's."""

    def __init__(self, model: nn.Module, example: Batch) -> None:
        super().__init__(model, example)
        self._encoder = FlatEncoder(model, example)
        self._masks = [_ENCODER_MASK] * (_MASK in self._encoder.input_names)
        self.input_names = ["input_ids", *self._masks, "encoder_hidden_states"]
        ids, *masks, states = FirstStep.inputs(self, example)
        self._layers, self._width = (len(self._decoded(ids, masks, states)) - 1) // 4, states.shape[2]
        self.output_names = ["logits", *self._names(PRESENT, "decoder", "encoder")]

    def inputs(self, batch: Batch) -> tuple[Tensor, ...]:
        sources, ids = self._encoder.inputs(batch), self._arguments(batch)[1]["decoder_input_ids"]
        return ids.repeat(1, _TOKENS)[:, :_TOKENS].contiguous(), *sources[1:], *self._encoder(*sources)

    def varying_axes(self, name: str, x: Tensor) -> list[int]:
        return [0, 2] if name.startswith(PAST) else [0, 1]

    def _outputs(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        ids, *masks, states = inputs
        return self._decoded(ids, masks, states)

    def _names(self, prefix: str, *sides: str) -> list[str]:
        return [
            f"{prefix}.{i}.{side}.{part}" for i, side, part in product(range(self._layers), sides, ("key", "value"))
        ]

    def _decoded(self, ids: Tensor, masks: list[Tensor], states: Tensor, *past: Tensor) -> tuple[Tensor, ...]:
        """Return the logits, and four tensors of the cache for each layer."""
        own, crossed = DynamicCache(), DynamicCache()
        for index in range(len(past) // 4):
            own.update(past[4 * index], past[4 * index + 1], index)
            crossed.update(past[4 * index + 2], past[4 * index + 3], index)
        outputs = self.model(
            decoder_input_ids=ids,
            encoder_outputs=BaseModelOutput(states),
            **{cache_argument(self.model): EncoderDecoderCache(own, crossed)},
            use_cache=True,
            **dict(zip([_MASK], masks, strict=False)),
        )
        layers: Any = zip(own.layers, crossed.layers, strict=True)
        return outputs["logits"], *(x for layer in chain(*layers) for x in (layer.keys, layer.values))


class NextStep(FirstStep):
    """The decoder with a cache. It has no need of the encoder's output, and returns only its own half of the cache."""

    def __init__(self, model: nn.Module, example: Batch) -> None:
        super().__init__(model, example)
        self.input_names = ["input_ids", *self._masks, *self._names(PAST, "decoder", "encoder")]
        self.output_names = ["logits", *self._names(PRESENT, "decoder")]

    def inputs(self, batch: Batch, cached: int = _TOKENS - 1) -> tuple[Tensor, ...]:
        ids, *masks, states = super().inputs(batch)
        past = self._decoded(ids[:, :cached], masks, states)[1:]
        return ids[:, cached:].contiguous(), *masks, *(x.contiguous() for x in past)

    def inputs_to_trace(self, batch: Batch) -> tuple[Tensor, ...]:
        return tuple(torch.cat([x, x]) for x in self.inputs(batch, _CACHED))

    def _outputs(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        (ids, *masks), past = inputs[: -4 * self._layers], inputs[-4 * self._layers :]
        unread = past[2].new_zeros(ids.shape[0], past[2].shape[2], self._width)
        logits, *cache = self._decoded(ids, masks, unread, *past)
        return logits, *(x for index, x in enumerate(cache) if index % 4 < 2)


def parts_of(model: Any, example: Batch) -> dict[str, FlatModel]:
    """Return the graphs by their names, if this is an encoder-decoder that is shown to give the same logits so."""
    if not (getattr(model, "can_generate", bool)() and model.config.is_encoder_decoder):
        return {}
    try:
        encoder, first, later = (kind(model, example) for kind in (FlatEncoder, FirstStep, NextStep))
        sources = dict(zip(encoder.input_names, encoder.inputs(example), strict=True))
        expected = model(**sources, decoder_input_ids=first.inputs(example)[0])["logits"][:, -1:]
        if relative_error(later(*later.inputs(example))[0], expected) < 1e-3:
            return {"encoder_model": encoder, "decoder_model": first, "decoder_with_past_model": later}
    except (RuntimeError, ValueError, TypeError, AttributeError, LookupError):
        pass
    warn("This model's cache is no plain list of keys and values, so it is exported only as one graph, without any.")
    return {}
