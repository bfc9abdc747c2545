"""Padding is cut off, and samples of equal length are batched anew.

The model then never sees a padded position, so nothing downstream has to tell which activations are
real: not in a cross-attention, and not behind a router that shuffles tokens.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .batch import Batch

# Each mask, and the value that it has at real positions. The source's comes first.
_SOURCE_MASKS = {"attention_mask": True, "src_key_padding_mask": False}
_TARGET_MASKS = {"decoder_attention_mask": True, "tgt_key_padding_mask": False}
_TOKENS, _PIXELS, _MOST_SAMPLES = 4096, 3 << 18, 128


def real_positions(inputs: dict[str, Any], masks: dict[str, bool] = _SOURCE_MASKS) -> Tensor | None:
    for key, real in masks.items():
        mask = inputs.get(key)
        if isinstance(mask, Tensor) and mask.ndim == 2:
            return mask.bool() == real
    return None


def unpadded(batch: Batch) -> Iterator[Batch]:
    """Each sample of a batch on its own, without the positions that its masks leave out."""
    for sample in batch.split(1):
        inputs = dict(sample.kwargs)
        for masks, on_target in ((_SOURCE_MASKS, False), (_TARGET_MASKS, True)):
            real = real_positions(inputs, masks)
            if real is None:
                continue
            keys = [
                key
                for key, value in inputs.items()
                if isinstance(value, Tensor) and value.shape[:2] == real.shape and _is_target(key) == on_target
            ]
            if len(keys) > 1:  # otherwise the mask speaks of something else, such as a spectrogram's frames
                inputs.update({key: inputs[key][:, real[0]] for key in keys})
        if all(value.numel() for value in inputs.values() if isinstance(value, Tensor)):
            yield replace(sample, kwargs=inputs)


def has_masks(batch: Batch) -> bool:
    return any(real_positions(batch.kwargs, masks) is not None for masks in (_SOURCE_MASKS, _TARGET_MASKS))


def regrouped(samples: list[Batch], batch_size: int | None) -> list[Batch]:
    """Batches of samples that have the same shapes, from the smallest to the largest."""
    alike = defaultdict(list)
    for sample in samples:
        shapes = [(key, v.shape if isinstance(v, Tensor) else v) for key, v in sorted(sample.kwargs.items())]
        alike[sum(x.numel() for x in sample.tensors()), repr(shapes), repr([x.shape for x in sample.args])].append(
            sample
        )
    batches = []
    for key in sorted(alike):
        group = alike.pop(key)
        size = batch_size or comfortable_size(group[0])
        batches += [_joined(group[start : start + size]) for start in range(0, len(group), size)]
    return batches


def comfortable_size(sample: Batch) -> int:
    """How many samples like this keep the processor busy without taking much memory."""
    sizes = [(_PIXELS if x.is_floating_point() else _TOKENS) // max(1, x.numel()) for x in sample.tensors()]
    return max(1, min([_MOST_SAMPLES, *sizes]))


def _is_target(key: str) -> bool:
    return key.startswith(("decoder_", "tgt"))


def _joined(samples: list[Batch]) -> Batch:
    def join(values: list[Any]) -> Any:
        return torch.cat(values) if isinstance(values[0], Tensor) and values[0].shape[:1] == (1,) else values[0]

    args = tuple(join([sample.args[i] for sample in samples]) for i in range(len(samples[0].args)))
    return Batch(
        args, {key: join([sample.kwargs[key] for sample in samples]) for key in samples[0].kwargs}, len(samples)
    )
