"""Refusing to freeze a model that prepares its own weights as a call begins, as RWKV does."""

from collections.abc import Collection
from typing import Any

import torch
from torch import nn

from ..errors import OBCError
from ..layers.mirror import mirror_of
from ..layers.wrappers import outermost_transformers
from .lazy import UNCHANGEABLE, ReadOnly


@torch.no_grad()
def check_leaves_its_weights_alone(model: nn.Module, to_freeze: Collection[nn.Module]) -> None:
    """Begin a call with those modules' weights read-only, and end it at the first of them that it reaches."""
    for part in outermost_transformers(model):
        if part.main_input_name != "input_ids" or not any(module in to_freeze for module in part.modules()):
            continue
        mirror = mirror_of(part).eval()
        for twin, module in zip(list(mirror.modules()), part.modules(), strict=True):
            if module in to_freeze:
                vars(twin).update(weight=ReadOnly(module.get_parameter("weight").detach()))
            vars(twin).update(_forward_hooks={}, _forward_pre_hooks={0: _stop} if module in to_freeze else {})
        try:
            mirror.forward(torch.zeros(1, 2, dtype=torch.long, device=part.device))
        except Exception as error:  # our stop, or that of a model which needs other inputs
            if str(error) == UNCHANGEABLE:
                raise OBCError(
                    f"A {type(part).__name__} changes its own weights as it runs, so it cannot be frozen."
                ) from error


def _stop(*_: Any) -> None:
    raise StopIteration
