"""Dense convolutions of bytes. They hand each other images with the channels last, and as bytes where they can."""

from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layers.kinds import Layer
from .deferred import DeferredOutput, Finish
from .dense import BlockedBytes, stride_for
from .kernels.dense_images import convolve_bytes, pool_highest, transpose
from .kernels.language import LANES, VECTOR, WORD
from .kernels.rounding import round_tokens
from .kernels.team import threads_for
from .pixels import transpose_into
from .recycling import recycled
from .taps import Conv, Window, sources_of
from .weight import FINISHING_WORK, zeros


class Images(NamedTuple):
    """Rounded images, with their channels last. A line of spare bytes follows them."""

    codes: Tensor
    shape: torch.Size  # with the channels first
    pixel_bytes: int


class BlockedImages(BlockedBytes):
    def convolve(self, x: Tensor, conv: Conv, bias: Tensor, defers: bool) -> Tensor | None:
        """Convolve contiguous images, or the output of another convolution. Return nothing if they do not fit."""
        images = self._codes_of(x) if isinstance(x, DeferredOutput) else self._rounded_planes(x)
        if images is None:
            return None
        window, rows = Window.of(conv), self.header.shape[1]
        sources = sources_of(tuple(x.shape[2:]), window)
        shape = torch.Size((images.shape[0], rows, *sources.shape[:-1]))
        finish = Finish(_ones(rows), bias if bias is zeros(rows) else bias.clone())
        output = DeferredOutput(shape, partial(self._convolved, images, window, sources, shape), finish, True)
        return output if defers and not torch.is_grad_enabled() else output.value

    def warm_up(self, kind: type[Layer]) -> None:
        super().warm_up(kind)
        convolve_bytes.prepare(self._run)
        transpose.prepare()
        pool_highest.prepare()
        self._input_planes(torch.zeros(1, 1, LANES, dtype=torch.float32, device="cpu"))

    def _rounded_planes(self, x: Tensor) -> Images | None:
        planes = self._input_planes(x)
        if planes is None:
            return None
        codes = _room_for(planes.numel() * WORD)
        transpose_into(planes.flatten(2), codes[:-VECTOR].view(torch.int32))
        return Images(codes, x.shape, planes.shape[1] * WORD)

    def _codes_of(self, x: DeferredOutput) -> Images | None:
        """The convolution before rounds its outputs for this one, if it has not run yet."""
        channels = x.shape[1]
        if not x.is_channels_last or channels % LANES:
            return self._rounded_planes(x.value)
        codes = _room_for(x.shape.numel())
        if x.is_waiting:
            grid = {"next_grid": self._buffers["input_grid"], "next_gains": self.channel_gains(channels)}
            has_nan = x.compute_with({"codes": codes, **grid})
        else:
            launch = self._launch(round_tokens, partial(self._rounding_of_pixels, channels), columns=channels)
            tokens, threads = x.shape.numel() // channels, threads_for(FINISHING_WORK * x.shape.numel())
            ranges = codes.new_empty(2, tokens + LANES, dtype=torch.int32)
            has_nan = launch(threads, x=x.pixels, out=codes[:-VECTOR], ranges=ranges, tokens=tokens, stride=channels)
        return None if has_nan else Images(codes, x.shape, channels)

    def _rounding_of_pixels(self, channels: int) -> dict[str, Any]:
        smoothing = self._buffers.get("smoothing")
        return self._rounding() | {"smoothing": None if smoothing is None else smoothing[:, :channels].contiguous()}

    def _convolved(
        self,
        images: Images,
        window: Window,
        sources: Tensor,
        shape: torch.Size,
        finish: Finish,
        rounding: Any = None,
        floats: bool = True,
    ) -> tuple[Tensor | None, bool]:
        """Return `[images, *pixels, channels]` if `floats` are wanted, and whether the `rounding` met a NaN."""
        tokens, (step, zero) = shape.numel() // shape[1], self._input_range()
        y = recycled((shape[0], *shape[2:], shape[1]), torch.float32) if floats else None
        threads = self._threads(tokens)
        fixed = {"step": step, "zero": zero, "stride": stride_for(self.header.shape[2] + VECTOR)}
        has_nan = self._launch(convolve_bytes, lambda: self._weight() | fixed)(
            threads,
            x=images.codes,
            sources=sources,
            images=shape[0],
            input_pixels=images.shape[2:].numel(),
            pixel_bytes=images.pixel_bytes,
            channels=images.shape[1],
            pixels=shape[2:].numel(),
            taps=sources.shape[-1],
            row_taps=window.row_taps,
            is_pointwise=window.is_pointwise,
            y=y,
            **vars(finish),
            **rounding or {"codes": None, "next_grid": self._buffers["input_grid"], "next_gains": None},
            **self._tasks(tokens, threads),
        )
        return y, has_nan


def _room_for(count: int) -> Tensor:
    return recycled((count + VECTOR,), torch.uint8)


@cache
def _ones(count: int) -> Tensor:
    return zeros(count) + 1
