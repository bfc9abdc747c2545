"""`Sample` and `Batch`: the arguments of one call of the model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from .signature import parameters_of

Inputs = tuple[tuple[Any, ...], dict[str, Any]]
# The names of masks, each with the value that it has at real positions.
SOURCE_MASKS = {"attention_mask": True, "src_key_padding_mask": False}
TARGET_MASKS = {"decoder_attention_mask": True, "tgt_key_padding_mask": False}


@dataclass(frozen=True, eq=False)
class Batch:
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    size: int  # samples
    # For the random flips and crops. The augmented images are made anew each time, to save memory.
    seed: int | None = None
    masks: tuple[Tensor, ...] = ()  # if it is padded: True at the real positions of the source, and of the target
    indices: tuple[int, ...] = ()  # where its samples stood in the list that it was made from

    @staticmethod
    def joined(parts: Sequence["Batch"]) -> "Batch":
        """Join samples or batches of one `form`."""

        def join(values: list[Any]) -> Any:
            return torch.cat(values) if isinstance(values[0], Tensor) and values[0].ndim else values[0]

        args = tuple(join([part.args[i] for part in parts]) for i in range(len(parts[0].args)))
        kwargs = {key: join([part.kwargs[key] for part in parts]) for key in parts[0].kwargs}
        indices = tuple(index for part in parts for index in part.indices)
        return Batch(args, kwargs, sum(part.size for part in parts), indices=indices)

    @property
    def has_batch_axis(self) -> bool:
        """Return whether every tensor has one entry for each sample, which a flat list of patches does not."""
        return all(len(x) == self.size for x in self.tensors() if x.ndim)

    @property
    def extent(self) -> int:
        """What the model's work grows with: the real tokens, or else the values of the largest input."""
        masks = [x for names in (SOURCE_MASKS, TARGET_MASKS) if (x := real_positions(self.kwargs, names)) is not None]
        floats = [x.numel() for x in self.tensors() if x.is_floating_point()]
        if masks and "input_ids" in self.kwargs:
            return max(1, sum(int(mask.sum()) for mask in masks))
        return max(1, *(floats or [x.numel() for x in self.tensors()]), 1)

    def form(self) -> str:
        """Describe the shapes and options. Samples of one form can be joined."""
        named = [(key, x.shape if isinstance(x, Tensor) else x) for key, x in sorted(self.kwargs.items())]
        return f"{named!r} {[x.shape for x in self.args]!r}"

    def inputs(self, model: nn.Module) -> Inputs:
        """Return fresh copies, on the model's device and in its float type."""
        weight = next((p for p in model.parameters() if p.is_floating_point()), torch.empty(0))
        device = None if weight.is_meta else weight.device

        def prepared(x: Tensor) -> Tensor:
            if self.seed is not None and is_images(x):
                x = _flip_and_crop(x, self.seed)
            return x.to(weight.dtype if x.is_floating_point() else x.dtype).to(device, copy=True)

        args, kwargs = tree_map_only(Tensor, prepared, (self.args, self.kwargs))
        if hasattr(model, "config") and "use_cache" in parameters_of(model):
            kwargs["use_cache"] = False
        return args, kwargs

    def run(self, model: nn.Module) -> Any:
        return self.call(model, self.inputs(model))

    def call(self, model: nn.Module, inputs: Inputs) -> Any:
        return model(*inputs[0], **inputs[1])

    def tensors(self) -> list[Tensor]:
        return tensors_in((self.args, self.kwargs))

    def leaves(self) -> list[Any]:
        return [*self.kwargs, *tree_leaves((self.args, self.kwargs))]

    def part(self, start: int, stop: int) -> "Batch":
        """Return some of the samples of a batch that has a batch axis."""
        args, kwargs, masks = tree_map_only(
            Tensor, lambda x: x[start:stop] if x.ndim else x, (self.args, self.kwargs, self.masks)
        )
        size = min(stop, self.size) - start
        return replace(self, args=args, kwargs=kwargs, size=size, masks=masks, indices=self.indices[start:stop])

    def split(self, size: int) -> Iterator["Batch"]:
        """Yield parts of at most this size. A batch without a batch axis is used whole."""
        if not self.has_batch_axis:
            return iter([self])
        return (self.part(start, start + size) for start in range(0, self.size, size))

    def mask_for(self, x: Tensor) -> Tensor | None:
        """Return which of an activation's positions are real, if it has padded ones."""
        for mask in self.masks:
            if x.ndim > 2 and x.shape[:2] == mask.shape:
                return mask.to(x.device)
            if x.ndim == 2 and len(x) == mask.numel():
                return mask.flatten().to(x.device)
        return None

    def real(self, x: Tensor) -> Tensor:
        """Return an activation without its padded positions."""
        mask = self.mask_for(x)
        return x if mask is None else x[mask]


class Sample(Batch):
    """One example, before it is batched."""


def real_positions(inputs: Mapping[str, Any], masks: Mapping[str, bool]) -> Tensor | None:
    for key, real in masks.items():
        mask = inputs.get(key)
        if isinstance(mask, Tensor) and mask.ndim == 2:
            return mask.bool() == real
    return None


def tensors_in(tree: Any) -> list[Tensor]:
    """Return the tensors in nested tuples, lists, dicts and dataclasses."""
    found = []
    for leaf in tree_leaves(tree):
        if isinstance(leaf, Tensor):
            found.append(leaf)
        elif is_dataclass(leaf) and not isinstance(leaf, type):
            found += tensors_in(list(getattr(leaf, "__dict__", {}).values()))
    return found


def is_images(x: Tensor) -> bool:
    return x.ndim == 4 and x.is_floating_point()


def _flip_and_crop(images: Tensor, seed: int) -> Tensor:
    """Shift each image by up to an eighth of its side, and mirror half of them."""
    generator = torch.Generator().manual_seed(seed)
    height, width = images.shape[2:]
    padded = F.pad(images, (width // 8, width // 8, height // 8, height // 8), "reflect")
    result = torch.empty_like(images)
    for source, target in zip(padded, result, strict=True):
        top = int(torch.randint(padded.shape[2] - height + 1, (), generator=generator))
        left = int(torch.randint(padded.shape[3] - width + 1, (), generator=generator))
        flip = int(torch.randint(2, (), generator=generator))
        crop = source[:, top : top + height, left : left + width]
        target.copy_(crop.flip(2) if flip else crop)
    return result
