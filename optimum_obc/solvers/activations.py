"""Static quantization of a layer's input, with the same grid search as for weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .grid import search_grid

BINS = 1 << 16


@dataclass(frozen=True)
class ActivationGrid:
    """Asymmetric, with one scale for the whole tensor."""

    bits: int
    scale: float
    zero: int

    def __call__(self, x: Tensor) -> Tensor:
        """Round to the grid. Gradients pass straight through the rounding."""
        if x.is_nested:
            return torch.nested.as_nested_tensor([self(part) for part in x.unbind()])
        levels = (x.to(torch.promote_types(x.dtype, torch.float32)) / self.scale).clamp(*self.limits)
        rounded = levels + (levels.round() - levels).detach() if levels.requires_grad else levels.round_()
        return (rounded * self.scale).to(x.dtype)

    @property
    def limits(self) -> tuple[int, int]:
        """The lowest and highest multiple of the scale."""
        return -self.zero, 2**self.bits - 1 - self.zero


def histogram(x: Tensor) -> Tensor:
    """Count values by their bfloat16 bit pattern, which needs no range known in advance."""
    patterns = x.to(torch.bfloat16).contiguous().view(torch.uint16).flatten()
    return torch.bincount(patterns.int(), minlength=BINS).cpu()


def grid_from(counts: Tensor, bits: int, storage: torch.dtype) -> ActivationGrid:
    seen = counts > 0
    values = torch.arange(BINS).to(torch.uint16).view(torch.bfloat16).float()[seen]
    grid = search_grid(values[None], bits, storage=storage, counts=counts[seen].float())
    return ActivationGrid(bits, float(grid.scale.float()), int(grid.zero))
