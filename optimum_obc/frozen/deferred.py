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
from .weight import is_in_memory, without_memory

_NEED_NO_VALUES = (Tensor.dim, Tensor.size, Tensor.shape.__get__, Tensor.ndim.__get__)  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Finish:
    """What a kernel makes of a product: `product × gain + bias + skip`, and then perhaps a ReLU."""

    gain: Tensor
    bias: Tensor
    skip: Tensor | None = None
    is_rectified: bool = False


class DeferredOutput(Tensor):
    """A convolution's output. `compute` must not depend on any tensor that others may change."""

    compute: Callable[[Finish], Tensor]
    finish: Finish
    skip_version = 0

    @staticmethod
    def __new__(
        cls: type["DeferredOutput"], shape: Any, compute: Callable[[Finish], Tensor], finish: Finish
    ) -> "DeferredOutput":
        output = without_memory(cls, shape, finish.bias)
        output.compute, output.finish = compute, finish
        return output

    @cached_property
    def value(self) -> Tensor:
        return self._computed(self.finish)

    def _computed(self, finish: Finish) -> Tensor:
        if finish.skip is not None and finish.skip._version != self.skip_version:
            raise OBCError(
                "A tensor was added in place to a frozen convolution's output, and changed before the sum was used. "
                "Write `y = y + x` for `y += x` there, or do not freeze the model."
            )
        return self.compute(finish)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _NEED_NO_VALUES:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        if func is Tensor.add and not kwargs and len(args) == 2 and not isinstance(args[0], cls):
            args = args[::-1]
        fuse = _FUSIONS.get(func)
        if fuse and args and isinstance(args[0], cls) and "value" not in vars(args[0]) and not torch.is_grad_enabled():
            fused = fuse(*args, **kwargs)
            if fused is not None:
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
        is_plain = all(x.is_cpu and x.dtype == torch.float32 and x.shape == self.finish.bias.shape for x in given)
        if training or running_mean is None or running_var is None or not is_plain or self.finish.skip is not None:
            return None
        gain = (running_var + eps).rsqrt_()
        gain = gain if weight is None else gain.mul_(weight)
        shift = (self.finish.bias - running_mean).mul_(gain)
        finish = Finish(self.finish.gain * gain, shift if bias is None else shift.add_(bias))
        return DeferredOutput(self.shape, self.compute, finish)

    def _as_skip(self, other: Any) -> Tensor | None:
        """Return this summand as the kernel reads it, or nothing if the kernel cannot add it."""
        if other is self or self.finish.skip is not None:
            return None
        skip = other.value if isinstance(other, DeferredOutput) else other
        is_plain = is_in_memory(skip) and skip.dtype == torch.float32
        return skip.contiguous() if is_plain and skip.shape == self.shape else None

    def _plus(self, other: Any, *options: Any, **more_options: Any) -> Tensor | None:
        """Compute a new sum at once, since whoever wrote `y + x` may change `x` afterwards."""
        skip = None if options or more_options else self._as_skip(other)
        return None if skip is None else self.compute(replace(self.finish, skip=skip))

    def _added_to(self, other: Any, *options: Any, **more_options: Any) -> Tensor | None:
        skip = None if options or more_options else self._as_skip(other)
        if skip is None:
            return None
        if skip.is_inference():  # then a change to it could not be noticed
            self.value = self.compute(replace(self.finish, skip=skip))
        else:
            self.finish, self.skip_version = replace(self.finish, skip=skip), skip._version
        return self

    def _rectified(self, inplace: bool = False) -> Tensor:
        result = self._computed(replace(self.finish, is_rectified=True))
        if inplace:
            self.value = result
        return result


_FUSIONS: dict[Any, Callable[..., Tensor | None]] = {
    F.batch_norm: DeferredOutput._normalized,
    Tensor.add: DeferredOutput._plus,
    Tensor.add_: DeferredOutput._added_to,
    Tensor.__iadd__: DeferredOutput._added_to,
    F.relu: DeferredOutput._rectified,
}
