"""What the layers of a block share while it runs: where its padding is, and what was last made of an input."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .padding import Padding
from .recycling import recycled

Result = TypeVar("Result")


class _Scope(threading.local):
    padding: Padding | None = None
    attend: Callable[..., Tensor | None] | None = None  # stands in for `attention_of_one` while a tape is recorded
    made: dict[Any, tuple[Tensor, Any]] | None = None  # only in a block that is known to change no tensor in place

    def empty(self, shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> Tensor:
        """Return a tensor for a kernel's output. Within a plan it is soon dropped, so its memory is used again."""
        return torch.empty(shape, dtype=dtype, device="cpu") if self.made is None else recycled(shape, dtype)

    def shared(self, key: Any, x: Tensor, make: Callable[..., Result], *more: Any) -> Result:
        """Return `make(x, *more)`. Query, key and value ask the same of one input, and only the first has to wait."""
        if self.made is None:
            return make(x, *more)
        if key not in self.made or self.made[key][0] is not x:
            self.made[key] = x, make(x, *more)
        result: Result = self.made[key][1]
        return result


scope = _Scope()
