"""Leaving a batch's padding out of the work that takes each token alone.

Each sample's first padded position is still computed, and stands in for its others. So padding keeps outputs like
those that it had, and an `argmax` that forgets the mask does not pick it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .recycling import recycled

_MOST_KEPT = 0.93  # of the positions. With more, copying the tokens costs what leaving the others out saves.
_MASKED = -1e4  # or less, in a mask of floats


def real_keys(mask: Tensor) -> Tensor | None:
    """Return `[samples, keys]` for an attention's mask that only hides some keys from all queries."""
    if mask.ndim != 4 or mask.shape[1] != 1 or not mask.is_cpu or mask.dtype not in (torch.bool, torch.float32):
        return None
    rows, first = mask.detach().numpy(), mask[:, 0, 0]  # NumPy compares booleans several times faster
    if mask.stride(2) and not (rows == rows[:, :, :1]).all():
        return None
    if mask.dtype == torch.bool:
        return first
    return first == 0 if ((first == 0) | (first <= _MASKED)).all() else None


class MaskPlace(NamedTuple):
    """Which of a block's arguments is its mask. It holds for calls with so many tensors, and so without a memory."""

    argument: int | str
    tensors: int

    @classmethod
    def of(cls, args: tuple[Any, ...], kwargs: dict[str, Any], real: Tensor) -> "MaskPlace | None":
        tensors = _tensors_in(args, kwargs)
        masks = (name for name, x in tensors.items() if (keys := real_keys(x)) is not None and keys.equal(real))
        return next((cls(name, len(tensors)) for name in masks), None)

    def mask_in(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor | None:
        tensors = _tensors_in(args, kwargs)
        return tensors.get(self.argument) if len(tensors) == self.tensors else None


def _tensors_in(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[int | str, Tensor]:
    """Return those that have an axis for each token's channels, or more."""
    return {name: x for name, x in (*enumerate(args), *kwargs.items()) if type(x) is Tensor and x.ndim > 2}  # type: ignore[misc]


class Padding(NamedTuple):
    mask: Tensor  # as the block got it
    real: Tensor
    kept: Tensor  # the positions that are computed, counted through all the samples
    sources: Tensor  # for each position, which of those it takes its output from

    @classmethod
    def of(cls, x: Tensor, mask: Tensor, is_anywhere: bool) -> "Padding | None":
        """Return the padding of `[samples, tokens, channels]`, if the mask shows enough.

        Unless it `is_anywhere`, it must follow each sample's tokens. A proof knows nothing of any other.
        """
        if x.ndim != 3 or (real := real_keys(mask)) is None or real.shape != x.shape[:2]:
            return None
        if not (is_anywhere or (real[:, 0].all() and (real[:, 1:] <= real[:, :-1]).all())):
            return None
        is_stand_in = ~real & ((~real).cumsum(1) == 1)
        is_kept = real | is_stand_in
        kept = is_kept.flatten().nonzero()[:, 0]
        if len(kept) > _MOST_KEPT * real.numel():
            return None
        numbers = is_kept.flatten().cumsum(0).view_as(real) - 1
        return cls(mask, real, kept, numbers.where(real, (numbers * is_stand_in).sum(1, keepdim=True)).flatten())

    def fits(self, x: Tensor) -> bool:
        return x.ndim == 3 and x.shape[:2] == self.real.shape

    def pack(self, x: Tensor) -> Tensor:
        """Return `[kept tokens, channels]`."""
        return _rows_at(x.flatten(0, 1), self.kept)

    def unpack(self, x: Tensor) -> Tensor:
        return _rows_at(x, self.sources).unflatten(0, self.real.shape)


def _rows_at(x: Tensor, indices: Tensor) -> Tensor:
    return torch.index_select(x, 0, indices, out=recycled((len(indices), x.shape[1]), x.dtype))
