"""Putting a convolution off until its output is used, so that a batch norm, a skip and a ReLU join its kernel.

On their own, those take as long as a sparse convolution, since each reads and writes the whole output.
Whatever else is done with a deferred output computes it first. `deferring.py` keeps it from leaving the model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..errors import OBCError
from .kernels.finishing import fold_batch_norm
from .kernels.launch import Launch
from .pixels import channels_first, channels_last, max_pooled
from .weight import is_in_memory, without_memory, zeros

NEED_NO_VALUES = (Tensor.dim, Tensor.size, Tensor.shape.__get__, Tensor.ndim.__get__)  # type: ignore[attr-defined]
_FOLD = Launch(fold_batch_norm)


@dataclass(frozen=True)
class Finish:
    """What a kernel makes of a product: `product × gain + bias + skip`, and then perhaps a ReLU."""

    gain: Tensor
    bias: Tensor
    skip: Tensor | None = None
    is_rectified: bool = False


class DeferredOutput(Tensor):
    """A convolution's output. `compute` must not depend on any tensor that others may change.

    A dense convolution computes `pixels`, which have their channels last. Nobody else is ever given those, so they
    can be a skip or the next input as they are. Its `value` is a copy, which takes their place once it exists.
    """

    compute: Callable[..., Any]
    finish: Finish
    has_pixels: bool
    skip_version: int | None = None  # of a skip that others can change
    shape: torch.Size = None  # type: ignore[assignment]  # torch's own would go through `__torch_function__`
    _was_rounded = False

    @staticmethod
    def __new__(
        cls: type["DeferredOutput"], shape: Any, compute: Callable[..., Any], finish: Finish, has_pixels: bool = False
    ) -> "DeferredOutput":
        output = without_memory(cls, shape, finish.bias)
        output.compute, output.finish, output.has_pixels = compute, finish, has_pixels
        vars(output)["shape"] = torch.Size(shape)
        return output

    @classmethod
    def of_pixels(cls, pixels: Tensor) -> "DeferredOutput":
        """Return an output that has been computed already, with its channels last."""
        nothing = zeros(pixels.shape[-1])
        output = cls(pixels.movedim(-1, 1).shape, lambda *_: (pixels, False), Finish(nothing, nothing), True)
        output.pixels = pixels
        return output

    @property
    def is_channels_last(self) -> bool:
        return self.has_pixels and "value" not in vars(self)

    @property
    def is_waiting(self) -> bool:
        return "value" not in vars(self) and "pixels" not in vars(self)

    @cached_property
    def pixels(self) -> Tensor:
        return self._computed(self.finish)[0]

    @cached_property
    def value(self) -> Tensor:
        return channels_first(self.pixels) if self.has_pixels else self._computed(self.finish)

    def compute_with(self, rounding: dict[str, Any]) -> bool:
        """Compute the next convolution's bytes, and return whether they met a NaN.

        The floats are kept too if they are likely to be needed: a sum with a skip is usually the next skip.
        """
        keeps_floats, self._was_rounded = self.finish.skip is not None or self._was_rounded, True
        pixels, has_nan = self._computed(self.finish, rounding, keeps_floats)
        if keeps_floats:
            self.pixels = pixels
        return bool(has_nan)

    def _computed(self, finish: Finish, *more: Any) -> Any:
        if finish.skip is not None and self.skip_version is not None and finish.skip._version != self.skip_version:
            raise OBCError(
                "A tensor was added in place to a frozen convolution's output, and changed before the sum was used. "
                "Write `y = y + x` for `y += x` there, or do not freeze the model."
            )
        return self.compute(finish, *more)

    def _with(self, finish: Finish) -> "DeferredOutput":
        return DeferredOutput(self.shape, self.compute, finish, self.has_pixels)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in NEED_NO_VALUES:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        if func is Tensor.add and not kwargs and len(args) == 2 and not isinstance(args[0], cls):
            args = args[::-1]
        if args and isinstance(args[0], cls) and not torch.is_grad_enabled():
            is_open = args[0].is_waiting and not args[0].finish.is_rectified
            fuse = cls._pooled if func is F.max_pool2d else _FUSIONS.get(func) if is_open else None
            if fuse and (fused := fuse(*args, **kwargs)) is not None:
                return fused
        return cls.__torch_dispatch__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = tree_map_only(cls, lambda output: output.value, (args, kwargs or {}))
        return func(*args, **kwargs)

    def _normalized(
        self,
        running_mean: Tensor | None,
        running_var: Tensor | None,
        weight: Tensor | None = None,
        bias: Tensor | None = None,
        training: bool = False,
        momentum: float = 0.1,
        eps: float = 1e-5,
    ) -> Tensor | None:
        """Take the arguments of `F.batch_norm`, and return nothing if it cannot be fused."""
        given = [x for x in (running_mean, running_var, weight, bias) if x is not None]
        gain, shift = self.finish.gain, self.finish.bias
        is_plain = all(x.is_cpu and x.dtype == torch.float32 and x.shape == gain.shape for x in given)
        if training or running_mean is None or running_var is None or not is_plain or self.finish.skip is not None:
            return None
        if not all(x.is_contiguous() for x in given):
            return None
        finish = Finish(torch.empty_like(gain), torch.empty_like(gain))
        norm = {"mean": running_mean, "variance": running_var, "weight": weight, "bias": bias, "epsilon": eps}
        _FOLD(1, gain=gain, shift=shift, new_gain=finish.gain, new_shift=finish.bias, rows=len(gain), **norm)
        return self._with(finish)

    def _as_skip(self, other: Any) -> Tensor | None:
        """Return this summand as the kernel reads it, or nothing if the kernel cannot add it."""
        if other is self or self.finish.skip is not None:
            return None
        if isinstance(other, DeferredOutput) and other.is_channels_last and self.has_pixels:
            return other.pixels if other.shape == self.shape else None
        skip = other.value if isinstance(other, DeferredOutput) else other
        if not (is_in_memory(skip) and skip.dtype == torch.float32 and skip.shape == self.shape):
            return None
        return channels_last(skip.contiguous()) if self.has_pixels else skip.contiguous()

    def _plus(self, other: Any, *options: Any, **more_options: Any) -> Tensor | None:
        """Fuse the addition of a skip connection.

        The caller may change its tensor afterwards, so the sum is computed at once, unless one of our convolutions made
        that tensor.
        """
        skip = None if options or more_options else self._as_skip(other)
        if skip is None:
            return None
        result = self._with(replace(self.finish, skip=skip))
        return result if self.has_pixels else result.value

    def _added_to(self, other: Any, *options: Any, **more_options: Any) -> Tensor | None:
        skip = None if options or more_options else self._as_skip(other)
        if skip is None:
            return None
        self.finish = replace(self.finish, skip=skip)
        if not self.has_pixels and skip.is_inference():  # then a change to it could not be noticed
            self.value = self._computed(self.finish)
        elif not self.has_pixels:
            self.skip_version = skip._version
        return self

    def _rectified(self, inplace: bool = False) -> Tensor:
        finish = replace(self.finish, is_rectified=True)
        if self.has_pixels and inplace:
            self.finish = finish
            return self
        if self.has_pixels:  # the next convolution may want bytes
            return self._with(finish)
        result: Tensor = self._computed(finish)
        if inplace:
            self.value = result
        return result

    def _pooled(self, *options: Any, **more_options: Any) -> Tensor | None:
        if not self.is_channels_last or len(options) > 4:
            return None
        pooled = max_pooled(self.pixels, *options, **more_options)
        return None if pooled is None else DeferredOutput.of_pixels(pooled)


_FUSIONS: dict[Any, Callable[..., Tensor | None]] = {
    F.batch_norm: DeferredOutput._normalized,
    Tensor.add: DeferredOutput._plus,
    Tensor.add_: DeferredOutput._added_to,
    Tensor.__iadd__: DeferredOutput._added_to,
    F.relu: DeferredOutput._rectified,
}
