"""One call of the model."""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

Inputs = tuple[tuple[Any, ...], dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Batch:
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    size: int  # samples
    seed: int | None = None  # of the flips and crops, which are made anew each time to save memory
    padding: Tensor | None = None  # True at real positions, for a model that insists on padded inputs

    def inputs(self, model: nn.Module) -> Inputs:
        """Fresh copies, on the model's device and in its float type."""
        weight = next((p for p in model.parameters() if p.is_floating_point()), torch.empty(0))
        device = None if weight.is_meta else weight.device

        def prepared(x: Tensor) -> Tensor:
            if self.seed is not None and is_images(x):
                x = _flip_and_crop(x, self.seed)
            return x.to(device, weight.dtype if x.is_floating_point() else x.dtype, copy=True)

        args, kwargs = tree_map_only(Tensor, prepared, (self.args, self.kwargs))
        if hasattr(model, "config") and "use_cache" in parameters_of(model):
            kwargs["use_cache"] = False
        return args, kwargs

    def run(self, model: nn.Module) -> Any:
        args, kwargs = self.inputs(model)
        return model(*args, **kwargs)

    def tensors(self) -> list[Tensor]:
        return tensors_in((self.args, self.kwargs))

    def leaves(self) -> list[Any]:
        return [*self.kwargs, *tree_leaves((self.args, self.kwargs))]

    def part(self, start: int, stop: int) -> "Batch":
        def cut(x: Tensor) -> Tensor:
            return x[start:stop] if x.ndim and len(x) == self.size else x

        args, kwargs, padding = tree_map_only(Tensor, cut, (self.args, self.kwargs, self.padding))
        return replace(self, args=args, kwargs=kwargs, size=min(stop, self.size) - start, padding=padding)

    def split(self, size: int) -> Iterator["Batch"]:
        return (self.part(start, start + size) for start in range(0, self.size, size))

    def real(self, x: Tensor) -> Tensor:
        """An activation without its padded positions."""
        if self.padding is not None and x.ndim > 1:
            padding = self.padding.to(x.device)
            if x.shape[:2] == padding.shape:
                return x[padding]
            if x.ndim == 2 and len(x) == padding.numel():
                return x[padding.flatten()]
        return x


def tensors_in(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def is_images(x: Tensor) -> bool:
    return x.ndim == 4 and x.is_floating_point()


def parameters_of(model: nn.Module) -> Mapping[str, inspect.Parameter]:
    """The parameters of `forward`, without `self`."""
    return _parameters(type(model).forward)


@cache
def _parameters(method: Any) -> Mapping[str, inspect.Parameter]:
    return dict(list(inspect.signature(method).parameters.items())[1:])


def _flip_and_crop(images: Tensor, seed: int) -> Tensor:
    """Shift each image by up to an eighth of its side, and mirror half of them."""
    generator = torch.Generator().manual_seed(seed)
    height, width = images.shape[2:]
    padded = F.pad(images, (width // 8, width // 8, height // 8, height // 8), "reflect")
    result = torch.empty_like(images)
    for source, target in zip(padded, result, strict=True):
        top, left, flip = (
            int(torch.randint(n, (), generator=generator)) for n in (height // 8 * 2 + 1, width // 8 * 2 + 1, 2)
        )
        crop = source[:, top : top + height, left : left + width]
        target.copy_(crop.flip(2) if flip else crop)
    return result
