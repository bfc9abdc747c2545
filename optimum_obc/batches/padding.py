"""Padding texts of similar lengths into one batch, for models where that provably changes nothing.

`Batch.real` finds the padding in an activation by its shape. So a batch is padded only if its shape
cannot be mistaken for another, and only after a trial has shown that every module's real inputs stay
as they were. A router, a convolution over tokens or a model that ignores its mask fails that trial.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..errors import raise_if_out_of_memory
from .batch import Batch, tensors_in
from .signature import Signature

_TOKENS, _MOST_SAMPLES = 3072, 128  # in one padded batch. A larger one would join texts of more unequal lengths.
_MOST_WASTE, _FREE_WASTE = 0.2, 128  # padding may take this share of a batch's real tokens, plus this many
_SIDES = {"input_ids": "attention_mask", "decoder_input_ids": "decoder_attention_mask"}


def is_target(key: str) -> bool:
    return key.startswith(("decoder_", "tgt"))


def padded_batches(model: nn.Module, samples: list[Batch], batch_size: int | None) -> tuple[list[Batch], list[Batch]]:
    """Return padded batches, and the samples that could not go into one."""
    signature = Signature(model)
    sides = [ids for ids in _SIDES if all(_is_ids(sample.kwargs.get(ids)) for sample in samples)]
    if not sides or any(_SIDES[ids] not in signature.names for ids in sides):
        return [], samples
    token = getattr(getattr(signature.config, "text_config", signature.config), "pad_token_id", None)
    token = token if isinstance(token, int) and token >= 0 else 0
    try:
        shortest = min(samples, key=lambda sample: _lengths(sample, sides))
        fixed_sizes = {size for x in _observed(model, shortest) for size in x.shape[:2]}
        batches, others, trial = [], [], None
        for group in _groups(samples, sides, batch_size):
            batch = _padded(group, sides, token)
            if _is_ambiguous(batch, fixed_sizes):
                others += group
                continue
            batches.append(batch)
            if batch.masks and (trial is None or len(batch.masks) > len(trial[0].masks)):
                trial = batch, group
        if trial is None or _is_harmless(model, *trial):
            return batches, others
    except (RuntimeError, ValueError, TypeError, IndexError, AssertionError) as error:
        raise_if_out_of_memory(error)  # if the model fails without padding too, its first real pass says why
    return [], samples


def _is_ids(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim == 2


def _lengths(sample: Batch, sides: list[str]) -> tuple[int, ...]:
    return tuple(sample.kwargs[ids].shape[1] for ids in sides)


def _along(sample: Batch, ids: str) -> list[str]:
    """Return the inputs that have a value for each of these token ids."""
    shape = sample.kwargs[ids].shape
    same_side = {key: x for key, x in sample.kwargs.items() if is_target(key) == is_target(ids) and _is_ids(x)}
    return [key for key, x in same_side.items() if x.shape == shape and not key.startswith(("image_", "video_"))]


def _groups(samples: list[Batch], sides: list[str], batch_size: int | None) -> Iterator[list[Batch]]:
    """Yield runs of samples that differ only in length, and little in that."""
    alike = defaultdict(list)
    for sample in samples:
        varying = dict.fromkeys(key for ids in sides for key in _along(sample, ids))
        alike[replace(sample, kwargs=sample.kwargs | varying).form()].append(sample)
    for form in sorted(alike):
        group: list[Batch] = []
        for sample in sorted(alike[form], key=lambda sample: _lengths(sample, sides)):
            if group and not _fits([*group, sample], sides, batch_size):
                yield group
                group = []
            group.append(sample)
        yield group


def _fits(group: list[Batch], sides: list[str], batch_size: int | None) -> bool:
    lengths = list(zip(*(_lengths(sample, sides) for sample in group), strict=True))
    real, total = sum(map(sum, lengths)), len(group) * sum(map(max, lengths))
    if total - real > len(sides) * (_MOST_WASTE * real + _FREE_WASTE):
        return False
    if batch_size:
        return len(group) <= batch_size
    floats = sum(x.numel() for x in group[0].tensors() if x.is_floating_point())  # an image, or a spectrogram
    return len(group) <= _MOST_SAMPLES and total <= _TOKENS and len(group) * floats <= 256 * _TOKENS


def _padded(group: list[Batch], sides: list[str], token: int) -> Batch:
    inputs = [dict(sample.kwargs) for sample in group]
    for ids in sides:
        longest = max(sample.kwargs[ids].shape[1] for sample in group)
        for sample, values in zip(group, inputs, strict=True):
            values.setdefault(_SIDES[ids], torch.ones_like(values[ids]))
            missing = longest - values[ids].shape[1]
            for key in {*_along(sample, ids), _SIDES[ids]}:
                values[key] = F.pad(values[key], (0, missing), value=token if key == ids else 0)
    batch = Batch.joined([replace(sample, kwargs=values) for sample, values in zip(group, inputs, strict=True)])
    masks = tuple(batch.kwargs[_SIDES[ids]].bool() for ids in sides)
    return batch if all(mask.all() for mask in masks) else replace(batch, masks=masks)


def _is_ambiguous(batch: Batch, fixed_sizes: set[int]) -> bool:
    """Return whether an activation that has no padding, or another side's, could have this batch's shape."""
    if any(mask.shape[1] in fixed_sizes or mask.numel() in fixed_sizes for mask in batch.masks):
        return True
    return len(batch.masks) == 2 and batch.masks[0].shape == batch.masks[1].shape and not torch.equal(*batch.masks)


def _is_harmless(model: nn.Module, batch: Batch, group: list[Batch]) -> bool:
    """Run the batch's most padded sample with and without its padding. Two copies show the order of the axes."""
    index = int(sum((~mask).any(1) * (1000 + (~mask).sum(1)) for mask in batch.masks).argmax())  # type: ignore[union-attr]
    one = batch.part(index, index + 1)
    padded = replace(Batch.joined([one, one]), masks=tuple(mask.repeat(2, 1) for mask in one.masks))
    expected = _observed(model, Batch.joined([group[index]] * 2))
    actual = _observed(model, padded)
    if len(actual) != len(expected):
        return False
    for ours, theirs in zip(actual, expected, strict=True):
        is_per_token = ours.ndim == 2 and ours.shape != theirs.shape and len(ours) == 2  # such as start logits
        ours = padded.real(ours[..., None] if is_per_token else ours)
        if ours.numel() != theirs.numel():
            return False
        difference = (ours.flatten() - theirs.flatten()).float().norm()
        if not difference <= max(1e-3, 16 * torch.finfo(ours.dtype).eps) * theirs.float().norm():
            return False
    return True


def _observed(model: nn.Module, batch: Batch) -> list[Tensor]:
    """Return the first float input of each module that has weights, and the model's float outputs."""
    seen: list[Tensor] = []

    def note(_: nn.Module, args: Any, kwargs: Any) -> None:
        floats = [x for x in tensors_in((args, kwargs)) if x.is_floating_point()]
        seen.extend(x[..., :_MOST_SAMPLES].to("cpu", copy=True) if x.ndim > 1 else x.cpu() for x in floats[:1])

    with ExitStack() as stack:
        for module in model.modules():
            if any(True for _ in module.parameters(recurse=False)):
                stack.enter_context(module.register_forward_pre_hook(note, with_kwargs=True))
        outputs = batch.run(model)
    return seen + [x.cpu() for x in tensors_in(outputs) if x.is_floating_point()]
