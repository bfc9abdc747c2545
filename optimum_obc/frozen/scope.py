"""What the parts of a frozen model share while one thread runs it. It is all empty between two calls."""

import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor, nn

if TYPE_CHECKING:
    from .padding import MaskPlace, Padding
    from .recording import Listener

Result = TypeVar("Result")


class _Scope(threading.local):
    # While a model runs:
    pooled: nn.Module | None = None  # the encoder whose outputs are read only where its mask is set
    mask_places: Mapping[nn.Module, "MaskPlace"] = {}  # the blocks whose padding is proven not to reach the caller
    outermost: int | None = None  # the module that computes deferred outputs as it returns them, by its `id`
    members: frozenset[int] = frozenset()  # the modules in that one
    is_hooked = False  # by others, who would be handed what flows between those
    # While a block runs:
    padding: "Padding | None" = None
    made: dict[Any, tuple[Tensor, Any]] | None = None  # only in a block that is known to change no tensor in place
    # While a call is recorded:
    listener: "Listener | None" = None

    def shared(self, key: Any, x: Tensor, make: Callable[..., Result], *more: Any) -> Result:
        """Return `make(x, *more)`. Query, key and value ask the same of one input, and only the first has to wait."""
        if self.made is None:
            return make(x, *more)
        if key not in self.made or self.made[key][0] is not x:
            self.made[key] = x, make(x, *more)
        result: Result = self.made[key][1]
        return result


scope = _Scope()
