"""How servers round a layer's inputs. Each finds its symmetric scales as the model runs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .base import grouped, place_in
from .tables import FP4_POINTS, FP8, FP8_LARGEST, FP8_LEAST

_LEAST_SCALE = 1e-30  # so that a group of zeros is not divided by zero


class DynamicFormat(NamedTuple):
    name: str
    bits: int
    group_size: int | None  # channels of one token that share a scale
    round_groups: Callable[[Tensor, Tensor, float], Tensor]  # takes groups, their peaks and the layer's own scale

    def __call__(self, x: Tensor, outer: float) -> Tensor:
        groups = grouped(x, self.group_size)
        peaks = groups.abs().amax(-1, keepdim=True).clamp(min=_LEAST_SCALE)
        return self.round_groups(groups, peaks, outer).flatten(-2)[..., : x.shape[-1]]


def outer_scale(peak: float) -> float:
    """Return the scale of NVFP4's scales, for inputs up to this size. The other formats have no use for it."""
    return float(torch.tensor(max(peak, 1e-20) / FP4_POINTS[-1] / FP8_LARGEST, dtype=torch.float32))


def _to_int8(groups: Tensor, peaks: Tensor, outer: float) -> Tensor:
    scale = peaks / 127.5
    return (groups / scale).round().clamp(-128, 127) * scale


def _to_fp8(groups: Tensor, peaks: Tensor, outer: float) -> Tensor:
    scale = peaks / FP8_LARGEST
    return _as_fp8(groups / scale) * scale


def _to_nvfp4(groups: Tensor, peaks: Tensor, outer: float) -> Tensor:
    scale, table = _as_fp8(peaks / FP4_POINTS[-1] / outer).clamp(min=FP8_LEAST) * outer, groups.new_tensor(FP4_POINTS)
    return table[place_in(table, groups / scale)] * scale


def _as_fp8(values: Tensor) -> Tensor:
    return values.clamp(-FP8_LARGEST, FP8_LARGEST).to(FP8).to(values.dtype)


# Files know these by their places, so new ones go to the end.
INPUT_FORMATS = {
    format.name: format
    for format in (
        DynamicFormat("INT8", 8, None, _to_int8),
        DynamicFormat("FP8", 8, None, _to_fp8),
        DynamicFormat("FP8_GROUPS", 8, 128, _to_fp8),
        DynamicFormat("NVFP4", 4, 16, _to_nvfp4),
    )
}
