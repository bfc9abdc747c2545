"""Noticing that modules have been changed since something was recorded from them."""

from typing import Any

from torch import nn


class Snapshot:
    """The attributes, children and hooks of a block, which comes first, and of some modules or configs in it."""

    def __init__(self, modules: list[Any]) -> None:
        self._live = list(map(vars, modules[1:]))  # without the block, which would then hold itself
        self._seen = [_copied(vars(module)) for module in modules]

    def holds_for(self, block: nn.Module) -> bool:
        try:
            return [vars(block), *self._live] == self._seen
        except (RuntimeError, ValueError):  # a tensor has been replaced, and was compared by its values
            return False


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    return {name: x.copy() if isinstance(x, dict | list | set) else x for name, x in state.items()}
