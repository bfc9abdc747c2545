"""Rounding a layer's input: on one fixed range or on a range for each token, and with or without smoothing."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..number_formats import Integers
from ..number_formats.inputs import INPUT_FORMATS
from .scales import search_grid
from .smoothing import Smoothing

BINS = 1 << 16  # one for each bit pattern of a bfloat16
LEAST_STEP = 1e-30  # of a token that is all zeros


@dataclass(frozen=True)
class ActivationGrid:
    """An asymmetric grid. `scale` and `zero` are its fixed range, after the smoothing.

    One that goes `per_token` keeps that range too, for the runtimes that are fast only with a fixed one.
    One in a server's `format` rounds as that does, and uses only its `scale`.
    Work directories know a fixed grid by its `repr`.
    """

    bits: int
    scale: float
    zero: int
    per_token: bool = field(default=False, repr=False)
    smoothing: Smoothing | None = field(default=None, repr=False)
    format: str | None = field(default=None, repr=False)

    def __call__(self, x: Tensor) -> Tensor:
        """Round to the grid, and undo the smoothing. Gradients pass straight through the rounding."""
        if x.is_nested:
            return torch.nested.as_nested_tensor([self(part) for part in x.unbind()])
        values = x.to(torch.promote_types(x.dtype, torch.float32))
        if self.format:
            rounded = INPUT_FORMATS[self.format](values.detach(), self.scale)
            return (values + (rounded - values.detach()) if values.requires_grad else rounded).to(x.dtype)
        values = self.smoothing.apply(values) if self.smoothing else values
        rounded = self._by_token(values) if self.per_token else self._on_fixed_range(values)
        return (self.smoothing.undo(rounded) if self.smoothing else rounded).to(x.dtype)

    def _on_fixed_range(self, values: Tensor) -> Tensor:
        levels = values / self.scale
        if not levels.requires_grad:
            return levels.clamp_(*self.limits).round_().mul_(self.scale)
        levels = levels.clamp(*self.limits)
        return (levels + (levels.round() - levels).detach()) * self.scale

    def _by_token(self, values: Tensor) -> Tensor:
        """Each range reaches from a token's lowest value to its highest, and includes zero."""
        plain, top = values.detach(), 2**self.bits - 1
        low, high = plain.amin(-1, keepdim=True).clamp(max=0), plain.amax(-1, keepdim=True).clamp(min=0)
        step = ((high - low) / top).clamp(min=LEAST_STEP)
        inverse = step.reciprocal()
        rounded = (plain * inverse).round_().clamp_(max=top + (low * inverse).round()).mul_(step)
        return values + (rounded - plain) if values.requires_grad else rounded

    @property
    def is_plain(self) -> bool:
        """Whether its three numbers say everything about it."""
        return not (self.per_token or self.smoothing)

    @property
    def limits(self) -> tuple[int, int]:
        """The lowest and highest multiple of the scale."""
        return -self.zero, 2**self.bits - 1 - self.zero


def histogram(x: Tensor) -> Tensor:
    """Count values by their bfloat16 bit pattern, which needs no range known in advance."""
    patterns = x.to(torch.bfloat16).contiguous().view(torch.uint16).flatten()
    return torch.bincount(patterns.int(), minlength=BINS).cpu()


def grid_from(counts: Tensor, bits: int, storage: torch.dtype) -> ActivationGrid:
    values, weights = _values_in(counts)
    grid = search_grid(values[None], Integers(bits), storage, weights)
    return ActivationGrid(bits, float(grid.scale.float()), int(grid.zero))


def _values_in(counts: Tensor) -> tuple[Tensor, Tensor]:
    seen = counts > 0
    return torch.arange(BINS).to(torch.uint16).view(torch.bfloat16).float()[seen], counts[seen].float()
