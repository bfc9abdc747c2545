"""Where a convolution's kernel finds each pixel's inputs. A tap is one position of the convolution's window."""

import math
from itertools import product
from threading import Lock
from typing import NamedTuple

import torch
import torch.nn.functional as F
from cachetools import LRUCache, cached
from torch import Tensor, nn

from .kernels.language import LANES

Conv = nn.Conv1d | nn.Conv2d | nn.Conv3d
_MOST_BYTES = 8 << 20  # in each cache. ResNet-50 needs 1 MB for images of 224 pixels.


class Window(NamedTuple):
    """What a convolution's module says about its window."""

    kernel_size: tuple[int, ...]
    dilation: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...]  # as `F.pad` takes it
    padding_mode: str

    @classmethod
    def of(cls, conv: Conv) -> "Window":
        sizes = conv.kernel_size, conv.dilation, conv.stride, conv._reversed_padding_repeated_twice
        return cls(*map(tuple, sizes), conv.padding_mode)  # type: ignore[call-arg, arg-type]

    @property
    def is_pointwise(self) -> bool:
        return {*self.kernel_size, *self.stride} == {1} and not any(self.padding)

    @property
    def row_taps(self) -> int:
        """How many taps in a row read neighbouring pixels, if one vector holds those."""
        return self.kernel_size[-1] if self.dilation[-1] == 1 and self.kernel_size[-1] <= LANES else 1


class Taps(NamedTuple):
    shifts: Tensor  # for each tap: how many pixels further on its input lies, in a flattened image
    masks: Tensor  # for each tap and vector of pixels: 16 bits, set where that input is inside the image


def keeps_size(conv: Conv) -> bool:
    """Return whether each output pixel lies on an input pixel, with zeros around the image."""
    padding = list(reversed(conv._reversed_padding_repeated_twice))
    reaches = [dilation * (size - 1) / 2 for size, dilation in zip(conv.kernel_size, conv.dilation, strict=True)]
    return conv.padding_mode == "zeros" and set(conv.stride) == {1} and reaches == padding[::2] == padding[1::2]


@cached(LRUCache(_MOST_BYTES, lambda taps: taps.masks.nbytes), lock=Lock())
def taps_of(image: tuple[int, ...], window: tuple[int, ...], dilation: tuple[int, ...]) -> Taps:
    """Return the taps of a convolution that keeps an image's size, which is 16 pixels or more."""
    pixels, sizes = math.prod(image), torch.tensor(image, device="cpu")
    firsts = sizes.new_tensor(range(0, pixels, LANES)).clamp(max=pixels - LANES)
    places = torch.stack(torch.unravel_index(firsts[:, None] + sizes.new_tensor(range(LANES)), image), 2)
    reaches = (step * (size - 1) // 2 for size, step in zip(window, dilation, strict=True))
    axes = (range(-reach, reach + 1, step) for reach, step in zip(reaches, dilation, strict=True))
    moves = sizes.new_tensor(list(product(*axes)))
    sources = places + moves[:, None, None]
    is_inside = ((sources >= 0) & (sources < sizes)).all(3)
    strides = sizes.new_tensor([math.prod(image[axis + 1 :]) for axis in range(len(image))])
    return Taps(moves @ strides, (is_inside << sizes.new_tensor(range(LANES))).sum(2).short().contiguous())


@cached(LRUCache(_MOST_BYTES, lambda sources: sources.nbytes), lock=Lock())
def sources_of(image: tuple[int, ...], window: Window) -> Tensor:
    """Return `[*output pixels, taps]`: the input pixel that each tap reads, or -1 for a zero."""
    numbers = torch.arange(math.prod(image), dtype=torch.int32, device="cpu").view(1, 1, *image)
    return windows_of(numbers, window, -1)[0].flatten(0, len(image)).movedim(0, -1).contiguous()


def windows_of(planes: Tensor, conv: Window, fill: int) -> Tensor:
    """Return a view of padded `[images, words, *pixels]` as `[images, *window, words, *output pixels]`."""
    padding, mode, axes = conv.padding, conv.padding_mode, planes.ndim - 2
    if any(padding):
        planes = F.pad(planes, padding, value=fill) if mode == "zeros" else F.pad(planes, padding, mode)
    for axis, (size, dilation, stride) in enumerate(zip(conv.kernel_size, conv.dilation, conv.stride, strict=True)):
        planes = planes.unfold(2 + axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
    return planes.movedim(tuple(range(-axes, 0)), tuple(range(1, axes + 1)))
