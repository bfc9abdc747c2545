"""Dense int8 through torch's oneDNN operator, which has kernels for AMX."""

from collections.abc import Callable
from functools import cache
from typing import Self

import torch
from torch import Tensor

from ..solvers.matrix import CompressedMatrix
from .integers import IntegerWeight, byte_levels_of
from .kernels import forms
from .kernels.rounding import finish_tokens
from .kernels.team import threads_for
from .weight import FINISHING_WORK, as_words

_ALWAYS_SAFE = 64  # two products of this size fit in 16 bits


def is_exact(levels: Tensor) -> bool:
    """Return whether oneDNN multiplies these weights exactly here. Without VNNI, it overflows on 8 bits."""
    low, high = map(int, levels.aminmax())
    has_unsigned_inputs = not forms.best_form().input_offset
    return has_unsigned_inputs and _is_exact_up_to(_ALWAYS_SAFE if max(-low, high) <= _ALWAYS_SAFE else 127)


@cache
def _is_exact_up_to(size: int) -> bool:
    levels = torch.tensor([[size], [-size]], dtype=torch.int8, device="cpu").repeat(16, 128)
    try:
        prepared, ones = torch.ops.onednn.qlinear_prepack(levels, None), levels.new_ones(32, dtype=torch.float32)
        inputs = (levels.new_full((tokens, 128), 255, dtype=torch.uint8) for tokens in (1, 64))
        products = torch.cat([_product(x, prepared, ones) for x in inputs])
    except (AttributeError, RuntimeError):  # this build of torch lacks the operator
        return False
    return bool((products == 255 * levels.sum(1)).all())


def _product(codes: Tensor, prepared: Tensor, scales: Tensor) -> Tensor:
    """oneDNN takes one range for all the tokens. With a step of 1 and a zero point of 0, it has nothing to correct."""
    no_zero_point = torch.zeros(1, dtype=torch.long, device="cpu")
    operands = codes, 1.0, 0, prepared, scales, no_zero_point, None
    product: Tensor = torch.ops.onednn.qlinear_pointwise(*operands, 1.0, 0, torch.float32, "none", [], "")
    return product


class DenseBytes(IntegerWeight):
    """`levels` takes oneDNN's own layout at its first use, and a plain one to be moved."""

    levels: Tensor

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        assert matrix.grid
        self._scales = matrix.grid.scale.flatten().float().cpu()
        levels = byte_levels_of(matrix)
        totals = as_words(levels.sum(1) * matrix.grid.scale.flatten())
        return {"levels": levels, "totals": totals, **self._grids(matrix, levels)}

    def _plain_levels(self) -> Tensor:
        levels = self.levels
        return levels.to_dense().T.contiguous() if levels.is_mkldnn else levels

    def matrix(self) -> CompressedMatrix:
        return self._matrix_of(self._plain_levels()[None])

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        rounded, levels = self._rounded(x, x.shape[-1]), self.levels
        if rounded is None or not (levels.is_mkldnn or is_exact(levels)):  # it may have come from another processor
            return None
        if not levels.is_mkldnn:
            levels = self._buffers["levels"] = torch.ops.onednn.qlinear_prepack(levels, None)
        y = _product(rounded.codes, levels, self._scales)
        finish_tokens(
            threads_for(FINISHING_WORK * y.numel()),
            y=y,
            bias=self._with_mean_output(bias),
            totals=self._buffers["totals"],
            ranges=rounded.ranges,
            tokens=len(y),
            rows=y.shape[1],
        )
        return y.view(*x.shape[:-1], -1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._buffers["levels"] = self._plain_levels()
        return super()._apply(fn, recurse)
