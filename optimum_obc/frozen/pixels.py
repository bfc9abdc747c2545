"""Images with their channels last, as `[images, *pixels, channels]`: turning them around, and pooling them."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.utils import _pair

from .kernels.dense_images import pool_highest, transpose
from .kernels.language import LANES
from .kernels.team import threads_for
from .recycling import recycled
from .taps import Window, sources_of
from .weight import FINISHING_WORK


def channels_first(pixels: Tensor) -> Tensor:
    """Return a copy as torch's layers give their outputs."""
    y = pixels.new_empty(len(pixels), pixels.shape[-1], *pixels.shape[1:-1])
    transpose_into(pixels.flatten(1, -2).view(torch.int32), y.view(torch.int32))
    return y


def channels_last(x: Tensor) -> Tensor:
    """Undo that, for contiguous floats."""
    pixels = recycled((len(x), *x.shape[2:], x.shape[1]), x.dtype)
    transpose_into(x.detach().flatten(2).view(torch.int32), pixels.view(torch.int32))
    return pixels


def transpose_into(x: Tensor, y: Tensor) -> None:
    """Swap the last two of three axes of words."""
    images, rows, columns = x.shape
    if min(rows, columns) < LANES:
        y.view(images, columns, rows).copy_(x.mT)
    else:
        transpose(threads_for(FINISHING_WORK * x.numel()), x=x, y=y, images=images, rows=rows, columns=columns)


def max_pooled(
    pixels: Tensor, kernel_size: Any, stride: Any = None, padding: Any = 0, dilation: Any = 1, **options: Any
) -> Tensor | None:
    """Take the arguments of `F.max_pool2d`, and return nothing if the kernel does not cover them."""
    sizes = [tuple(_pair(x)) for x in (kernel_size, dilation, stride or kernel_size, padding)]
    if any(options.values()) or pixels.ndim != 4 or pixels.shape[3] % LANES or any(len(x) != 2 for x in sizes):
        return None
    (images, height, width, channels), (down, across) = pixels.shape, sizes[3]
    sources = sources_of((height, width), Window(sizes[0], sizes[1], sizes[2], (across, across, down, down), "zeros"))
    y = recycled((images, *sources.shape[:2], channels), pixels.dtype)
    pool_highest(
        threads_for(y.numel() * sources.shape[2]),
        x=pixels,
        y=y,
        sources=sources,
        images=images,
        input_pixels=height * width,
        pixels=sources.shape[:2].numel(),
        taps=sources.shape[2],
        vectors=channels // LANES,
    )
    return y
