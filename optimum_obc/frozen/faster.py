"""Giving a module a faster `forward`, by a subclass. Its name, its signature and its state stay as they are."""

from functools import cache, wraps
from typing import Any

import torch
from torch import nn


class Faster(nn.Module):
    """`compute` stands in for the original's `forward` during plain inference."""

    original: Any  # the class

    def compute(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    def as_before(self, *args: Any, **kwargs: Any) -> Any:
        return self.original.forward(self, *args, **kwargs)


def make_faster(module: Any, kind: Any) -> None:
    module.__class__ = _subclass(kind, module.__class__)


def restore_classes(model: nn.Module) -> None:
    for module in model.modules():
        if isinstance(module, Faster):
            module.__class__ = module.original


@cache
def _subclass(kind: type[Faster], original: Any) -> type[Faster]:
    @wraps(original.forward)
    def forward(self: Faster, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or torch.is_grad_enabled() or self.training:
            return original.forward(self, *args, **kwargs)
        if torch.jit.is_tracing() or torch.is_autocast_enabled("cpu"):
            return original.forward(self, *args, **kwargs)
        return self.compute(*args, **kwargs)

    def reduce(self: Faster, _: int) -> tuple[Any, ...]:
        return _new, (kind, original), vars(self)

    # transformers finds the outputs that a model can record by its class's full name.
    members = {"forward": forward, "__reduce_ex__": reduce, "original": original, "__module__": original.__module__}
    return type(original.__name__, (kind, original), members)


def _new(kind: Any, original: Any) -> nn.Module:
    return object.__new__(_subclass(kind, original))
