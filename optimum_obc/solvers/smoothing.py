"""Smoothing, after SmoothQuant (Xiao et al. 2023): evening out an input's channels before it is rounded.

    W x  =  (W / g) (g (x - m))  +  W m

A few channels of a real model are far larger than the rest, and would take up the whole range. So each channel loses
its mean `m` and is multiplied by a gain `g`. The weights' codes stand for `W / g`.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, int, int]  # of a matrix: groups, rows, columns
BYTES_PER_CHANNEL = 4  # a gain and a mean, in bfloat16
_LEAST_SHARE = 0.25  # of the median channel's reach or weight that any channel is taken to have
_MOST_GAIN = 1024.0  # so that a dead channel cannot take a weight out of the range of float16


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Both tensors are float32 on the CPU, and hold values that bfloat16 can store."""

    gains: Tensor
    means: Tensor
    trailing_axes: int = 0  # of the input, after its channels: 2 for an image

    @classmethod
    def balancing(cls, reaches: Tensor, weights: Tensor, means: Tensor, trailing_axes: int) -> "Smoothing":
        """Share each channel's size equally between the input and its column of weights.

        `reaches` are the channels' largest distances from `means`, and `weights` their columns' norms.
        """
        gains = (_over_median(weights) / _over_median(reaches)).sqrt().clamp(1 / _MOST_GAIN, _MOST_GAIN)
        return cls(gains.bfloat16().float(), means.bfloat16().float(), trailing_axes)

    @classmethod
    def from_bytes(cls, data: bytes, trailing_axes: int) -> "Smoothing":
        floats = (np.frombuffer(data, "<u2").astype(np.uint32) << 16).view(np.float32)
        gains, means = map(torch.from_numpy, np.split(floats, 2))
        return cls(gains, means, trailing_axes)

    def to_bytes(self) -> bytes:
        """Return the gains and then the means, in bfloat16."""
        floats = np.concatenate([self.gains.numpy(), self.means.numpy()])
        return (floats.view(np.uint32) >> 16).astype("<u2").tobytes()

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Smoothing) and self.trailing_axes == other.trailing_axes
        return is_alike and self.to_bytes() == other.to_bytes()  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.to_bytes())

    def fits(self, shape: Shape) -> bool:
        """Return whether a layer with this matrix can take it. A convolution pads with zeros, so it keeps its means."""
        groups, _, columns = shape
        gains, means = self.gains.numpy(), self.means.numpy()
        if not (len(gains) and np.isfinite([gains, means]).all() and gains.min() > 0):
            return False
        if not self.trailing_axes:
            return (groups, columns) == (1, len(gains))
        return self.trailing_axes <= 3 and len(gains) % groups == groups * columns % len(gains) == 0 and not means.any()

    def apply(self, x: Tensor) -> Tensor:
        return (x - self._along(self.means, x)).mul_(self._along(self.gains, x))

    def undo(self, x: Tensor) -> Tensor:
        return torch.addcdiv(self._along(self.means, x), x, self._along(self.gains, x))

    def scaled(self, x: Tensor) -> Tensor:
        """Return the input that the weights' codes are for, with its means left in."""
        return x * self._along(self.gains, x)

    def _along(self, values: Tensor, x: Tensor) -> Tensor:
        return values.to(x.device).view(-1, *[1] * self.trailing_axes)


def per_column(values: Tensor, shape: Shape) -> Tensor:
    """Turn a value for each input channel into `[groups, 1, columns]`. A convolution's repeat for each tap."""
    groups, _, columns = shape
    return values.view(groups, 1, -1).repeat(1, 1, groups * columns // len(values))


def _over_median(values: Tensor) -> Tensor:
    positive = values[values > 0]
    return (values / positive.median()).clamp(min=_LEAST_SHARE) if len(positive) else torch.ones_like(values)
