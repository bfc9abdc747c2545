"""Quantization grids, and the paper's search for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

SHRINKS = [1 - step / 100 for step in range(80)]
ERROR_POWER = 2.4
_CHUNK = 1 << 17  # weights searched at a time on a CPU, so that they stay in cache


@dataclass(frozen=True)
class Grid:
    """Code `c` stands for `(c - zero) * scale`. Both tensors are `[..., rows, groups]`."""

    bits: int
    symmetric: bool
    group_size: int | None
    scale: Tensor
    zero: Tensor

    @property
    def top(self) -> int:
        return 2**self.bits - 1

    def spread(self, columns: int) -> tuple[Tensor, Tensor]:
        """Return the scale and zero point, in a shape that broadcasts against the matrix."""
        if self.scale.shape[-1] == 1:
            return self.scale, self.zero
        assert self.group_size is not None
        group = torch.arange(columns, device=self.scale.device) // self.group_size
        return self.scale[..., group], self.zero[..., group]

    def encode(self, weight: Tensor) -> Tensor:
        scale, zero = self.spread(weight.shape[-1])
        return ((weight / scale).round() + zero).clamp(0, self.top).to(torch.uint8)

    def decode(self, codes: Tensor) -> Tensor:
        scale, zero = self.spread(codes.shape[-1])
        return (codes.to(scale.dtype) - zero) * scale

    def map(self, function: Callable[..., Tensor], *others: "Grid") -> "Grid":
        """Apply a function that treats rows alike to both tensors, with their counterparts in `others`."""
        grids = (self, *others)
        return replace(self, scale=function(*(g.scale for g in grids)), zero=function(*(g.zero for g in grids)))

    def rescaled(self, scale: Tensor, storage: torch.dtype) -> "Grid":
        return replace(self, scale=storable(scale, storage))


def storable(scale: Tensor, storage: torch.dtype) -> Tensor:
    """Round scales to positive values of the model's dtype, so that every format holds them exactly."""
    least = 2.0**-24 if storage == torch.float16 else 1e-30
    return scale.clamp(min=least).to(storage).to(scale.dtype)


def grouped(weight: Tensor, group_size: int | None) -> Tensor:
    """View `[..., columns]` as `[..., groups, size]`. A short last group is padded with zeros."""
    columns = weight.shape[-1]
    size = min(group_size or columns, columns)
    if columns % size:
        weight = F.pad(weight, (0, -columns % size))
    return weight.unflatten(-1, (-1, size))


def range_grid(
    weight: Tensor, bits: int, symmetric: bool, group_size: int | None, storage: torch.dtype, shrink: float | Tensor = 1
) -> Grid:
    """Return the grid over each group's range, stretched to include 0 and then shrunk."""
    groups = grouped(weight, group_size)
    low, high = groups.amin(-1).clamp(max=0), groups.amax(-1).clamp(min=0)
    half = 2 ** (bits - 1)
    if symmetric:  # there is one code fewer above zero than below
        scale = torch.maximum(high / (half - 1), -low / half)
        zero = torch.full_like(scale, half)
    else:
        scale = (high - low) / (2 * half - 1)
        zero = (-low / scale).nan_to_num(0).round()
    scale = torch.where(scale > 0, scale, 1)
    return Grid(bits, symmetric, group_size, storable(scale * shrink, storage), zero)


def search_grid(
    weight: Tensor,
    bits: int,
    symmetric: bool = False,
    group_size: int | None = None,
    storage: torch.dtype = torch.float32,
    counts: Tensor | None = None,
) -> Grid:
    """Find each group's shrunk range with the least Σ|error|^2.4. `counts` weighs a single row's values."""
    full = range_grid(weight, bits, symmetric, group_size, storage)
    values = grouped(weight, group_size).flatten(0, -2)
    scales, zeros = full.scale.reshape(-1, 1), full.zero.reshape(-1, 1)
    rows = max(1, _CHUNK // values.shape[1]) if weight.device.type == "cpu" else len(values)
    chunks = zip(values.split(rows), scales.split(rows), zeros.split(rows), strict=True)
    best = [_best_shrink(part / scale, -zero, full.top - zero, counts) for part, scale, zero in chunks]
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
