"""Samples as batches. Padding that came with the data is cut off first, so it counts for nothing."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor, nn

from ..errors import raise_if_out_of_memory
from .batch import SOURCE_MASKS, TARGET_MASKS, Batch, Sample, real_positions
from .padding import is_target, padded_batches
from .signature import Signature

# In one batch: enough that Python's own time is small beside the products, in little memory.
_TOKENS, _PIXELS, _MOST_SAMPLES = 4096, 3 << 18, 128
_TRIAL_SHARE = 16  # of a comfortable batch


@dataclass(frozen=True)
class Batches:
    """The same samples, batched in two ways."""

    full: list[Batch]  # large batches, which are padded if padding is proven to change no output
    unpadded: list[Batch]  # of equal lengths only, so that their outputs can go to a loss as they are


def make_batches(model: nn.Module, samples: list[Batch], batch_size: int | None = None) -> Batches:
    """`samples` may include batches of the user's own. Those without a mask stay together."""
    signature = Signature(model)

    def callable_form(batches: list[Batch]) -> list[Batch]:
        return [replace(batch, kwargs=signature.accepted(batch.kwargs)) for batch in batches]

    singles, masked, kept = list[Batch](), list[Batch](), list[Batch]()
    for index, sample in enumerate(samples):
        if not sample.has_batch_axis:
            kept.append(replace(with_its_masks(sample), indices=(index,)))
        elif isinstance(sample, Sample):
            singles.append(replace(sample, indices=(index,)))
        elif with_its_masks(sample).masks:
            masked.append(sample)
        else:
            kept += sample.split(batch_size or sample.size)
    stripped = [part for batch in singles + masked for part in _without_padding(batch)]
    unpadded = callable_form(_of_equal_form(stripped, batch_size))

    if unpadded and not signature.main and not _runs(model, unpadded[0]):
        # A module of the user's own may be written for one length, or with the batch on another axis.
        as_given = callable_form([*map(with_its_masks, _of_equal_form(singles, batch_size) + masked), *kept])
        return Batches(as_given, as_given)
    padded, others = padded_batches(model, callable_form(stripped), batch_size) if len(unpadded) > 1 else ([], [])
    full = padded + _of_equal_form(others, batch_size) if padded else unpadded
    return Batches(full + callable_form(kept), unpadded + callable_form(kept))


def comfortable_size(sample: Batch, most: int = _MOST_SAMPLES) -> int:
    """Return how many samples like this keep the processor busy without taking much memory."""
    sizes = [(_PIXELS if x.is_floating_point() else _TOKENS) // max(1, x.numel()) for x in sample.tensors()]
    return max(1, min([most, *sizes]))


def trial_size(batch: Batch) -> int:
    """Return how many of a batch's samples are enough to try something on the model. Two show the order of the axes."""
    return max(2, comfortable_size(next(batch.split(1)), most=batch.size * _TRIAL_SHARE) // _TRIAL_SHARE)


def with_its_masks(batch: Batch) -> Batch:
    masks = (real_positions(batch.kwargs, names) for names in (SOURCE_MASKS, TARGET_MASKS))
    return replace(batch, masks=tuple(mask for mask in masks if mask is not None))


def _without_padding(batch: Batch) -> Iterator[Batch]:
    """Yield each sample of a batch on its own, without the positions that its masks leave out."""
    for sample in batch.split(1):
        inputs = dict(sample.kwargs)
        for names in (SOURCE_MASKS, TARGET_MASKS):
            real = real_positions(inputs, names)
            if real is None:
                continue
            keys = [key for key, value in inputs.items() if _runs_along(key, value, real, names is TARGET_MASKS)]
            if len(keys) > 1:  # otherwise the mask speaks of something else, such as a spectrogram's frames
                inputs.update({key: inputs[key][:, real[0]] for key in keys})
        if all(value.numel() for value in inputs.values() if isinstance(value, Tensor)):
            yield replace(sample, kwargs=inputs)


def _runs_along(key: str, value: object, mask: Tensor, of_target: bool) -> bool:
    is_picture = key.startswith(("pixel_", "image_", "video_"))
    return (
        isinstance(value, Tensor) and value.shape[:2] == mask.shape and is_target(key) == of_target and not is_picture
    )


def _of_equal_form(samples: list[Batch], batch_size: int | None) -> list[Batch]:
    """Batch the samples that have the same shapes, from the smallest to the largest."""
    alike = defaultdict(list)
    for sample in samples:
        alike[sum(x.numel() for x in sample.tensors()), sample.form()].append(sample)
    batches = []
    for key in sorted(alike):
        group = alike.pop(key)
        size = batch_size or comfortable_size(group[0])
        batches += [Batch.joined(group[start : start + size]) for start in range(0, len(group), size)]
    return batches


def _runs(model: nn.Module, batch: Batch) -> bool:
    try:
        batch.run(model)
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        raise_if_out_of_memory(error)
        return False
    return True
