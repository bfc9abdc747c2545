"""Searching for scales: as the paper does, or by the error that each column's inputs make of them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..number_formats import Grid, Integers, NumberFormat, grouped
from .backends import backend_for
from .tasks import ScaleTask

SHRINKS = [1 - step / 100 for step in range(80)]
ERROR_POWER = 2.4  # as in the paper's search for a grid
_CHUNK = 1 << 17  # weights searched at a time on a CPU, so that they stay in cache


def weighted_search(
    weight: Tensor, format: NumberFormat, importance: Tensor, storage: torch.dtype, peak: Tensor | None = None
) -> Grid:
    """Find each group's grid with the least `Σ importance[j] error[j]²`. `importance` is `[groups, columns]`."""

    def pick(candidates: Sequence[Grid]) -> Grid:
        first, size = candidates[0], candidates[0].format.group_size
        scales, zeros = (torch.stack([vars(grid)[name] for grid in candidates]) for name in ("scale", "zero"))
        offsets = torch.stack([torch.zeros_like(x.scale) if x.offset is None else x.offset for x in candidates])
        operands = grouped(weight, size), grouped(importance, size), scales, offsets, *first.format.limits(zeros)
        task = ScaleTask(*(x.contiguous() for x in operands), first.format.table(weight))  # type: ignore[call-arg]
        best = backend_for(weight).best_scales(task).long()[None]
        scale, zero, offset = (x.gather(0, best)[0] for x in (scales, zeros, offsets))
        return replace(first, scale=scale, zero=zero, offset=None if first.offset is None else offset)

    return format.search(weight, storage, pick, peak)


def range_grid(weight: Tensor, format: NumberFormat, storage: torch.dtype = torch.float32) -> Grid:
    """Return a grid that clips next to nothing, without a search."""
    if isinstance(format, Integers):
        return format.range_grid(weight, storage)
    return format.search(weight, storage, lambda candidates: candidates[0])


def search_grid(
    weight: Tensor, format: Integers, storage: torch.dtype = torch.float32, counts: Tensor | None = None
) -> Grid:
    """The paper's search, for each group's shrunk range with the least Σ|error|^2.4. `counts` weighs a row's values."""
    full = format.range_grid(weight, storage)
    values = grouped(weight, format.group_size).flatten(0, -2)
    scales, zeros = full.scale.reshape(-1, 1), full.zero.reshape(-1, 1)
    rows = max(1, _CHUNK // values.shape[1]) if weight.device.type == "cpu" else len(values)
    chunks = zip(values.split(rows), scales.split(rows), zeros.split(rows), strict=True)
    best = [_best_shrink(part / scale, *format.limits(zero), counts) for part, scale, zero in chunks]
    return full.rescaled(full.scale * torch.cat(best).view_as(full.scale), storage)


def _best_shrink(steps: Tensor, low: Tensor, high: Tensor, counts: Tensor | None) -> Tensor:
    """Return each row's best factor. `steps` are its weights in units of the unshrunk scale."""
    shrinks = steps.new_tensor(SHRINKS)
    extremes = torch.stack([steps.amin(1), steps.amax(1)], 1)
    least = torch.full_like(low[:, 0], torch.inf)
    errors = []
    for shrink in SHRINKS:
        # What the two extremes lose to clipping only grows from here, so it bounds the rest.
        clipped = (extremes - extremes.clamp(low * shrink, high * shrink)).abs().pow(ERROR_POWER).sum(1)
        if steps.device.type == "cpu" and (clipped > least).all():
            break
        scaled = steps / shrink
        error = scaled.round().clamp_(min=low).clamp_(max=high).sub_(scaled).abs_()
        error = error.clamp_(min=1e-12).log_().mul_(ERROR_POWER).exp_()  # several times faster than pow
        errors.append((error if counts is None else error * counts).sum(1) * shrink**ERROR_POWER)
        least = torch.minimum(least, errors[-1])
    return shrinks[torch.stack(errors).argmin(0)]
