"""Inputs made up from a transformers model's config, for tracing and timing it where there is no data."""

import torch
from torch import Tensor, nn

from ..errors import OBCError
from .batch import Batch
from .signature import Signature, length_limit

_IMAGE_SIDE, _SOUND_SAMPLES, _TARGET_TOKENS = 224, 16_000, 8  # ImageNet's size, one second of sound, and a short answer


def made_up_batch(model: nn.Module, size: int, tokens: int) -> Batch:
    """Return random inputs: so many samples, and for text at most so many tokens."""
    signature, generator = Signature(model), torch.Generator().manual_seed(0)
    config, inputs = signature.config, dict[str, Tensor]()

    def ids(length: int) -> Tensor:
        vocabulary = config.get_text_config().vocab_size  # special tokens tend to lie at its ends
        return torch.randint(vocabulary // 4, vocabulary // 2, (size, length), generator=generator)

    if signature.main and "input_ids" in signature.names:
        inputs["input_ids"] = ids(min(tokens, length_limit(model, None)))
        inputs["attention_mask"] = torch.ones_like(inputs["input_ids"])
        if getattr(config, "type_vocab_size", 0) > 1:
            inputs["token_type_ids"] = torch.zeros_like(inputs["input_ids"])
    if signature.main == "pixel_values" or (signature.main and "pixel_values" in signature.required) or _is_dual(model):
        vision = getattr(config, "vision_config", None) or getattr(config, "encoder", config)
        side = getattr(vision, "image_size", None) or _IMAGE_SIDE
        sides = side if isinstance(side, list | tuple) else (side, side)
        inputs["pixel_values"] = torch.randn(size, getattr(vision, "num_channels", 3), *sides, generator=generator)
    if signature.main == "input_values":
        inputs["input_values"] = torch.randn(size, _SOUND_SAMPLES, generator=generator)
    if signature.main == "input_features" and hasattr(config, "num_mel_bins"):
        frames = 2 * config.max_source_positions
        inputs["input_features"] = torch.randn(size, config.num_mel_bins, frames, generator=generator)
    if signature.has_decoder:
        inputs["decoder_input_ids"] = ids(_TARGET_TOKENS)
    batch = Batch((), signature.accepted(inputs), size)
    try:
        if signature.main in inputs:
            batch.run(model)
            return batch
    except (RuntimeError, ValueError, TypeError, IndexError):
        pass
    raise OBCError("This needs example inputs, and none can be made up for this model. Pass a few samples as data.")


def _is_dual(model: nn.Module) -> bool:
    """Return whether the model embeds texts and images side by side, as CLIP does."""
    return hasattr(model, "get_image_features") and hasattr(model, "get_text_features")
