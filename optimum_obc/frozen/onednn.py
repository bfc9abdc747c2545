"""Dense int8 through torch's oneDNN operator, which has kernels for VNNI and AMX."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor

from ..solvers.matrix import CompressedMatrix
from .integers import IntegerWeight, levels_of
from .kernels.launch import launch, threads_for
from .kernels.rounding import finish_tokens
from .weight import as_words

_ALWAYS_SAFE = 64  # two products of this size fit in 16 bits


def is_exact(levels: Tensor) -> bool:
    """Return whether oneDNN multiplies these weights exactly here. Without VNNI, it overflows on 8 bits."""
    low, high = map(int, levels.aminmax())
    return -128 <= low and high < 128 and _is_exact_up_to(_ALWAYS_SAFE if max(-low, high) <= _ALWAYS_SAFE else 127)


@cache
def _is_exact_up_to(size: int) -> bool:
    levels = torch.tensor([[size], [-size]], dtype=torch.int8).repeat(16, 128)
    try:
        prepared, ones = torch.ops.onednn.qlinear_prepack(levels, None), torch.ones(32, dtype=torch.float32)
        inputs = (torch.full((tokens, 128), 255, dtype=torch.uint8) for tokens in (1, 64))
        products = torch.cat([_product(x, 1.0, 1, prepared, ones, ones) for x in inputs])
    except (AttributeError, RuntimeError):  # this build of torch lacks the operator
        return False
    return bool((products == 254 * levels.sum(1) + 1).all())


def _product(codes: Tensor, scale: float, zero: int, prepared: Tensor, scales: Tensor, bias: Tensor | None) -> Tensor:
    no_zero_point = torch.zeros(1, dtype=torch.long, device="cpu")
    operands = codes, scale, zero, prepared, scales, no_zero_point, bias
    product: Tensor = torch.ops.onednn.qlinear_pointwise(*operands, 1.0, 0, torch.float32, "none", [], "")
    return product


class DenseBytes(IntegerWeight):
    """`levels` takes oneDNN's own layout at its first use, and a plain one to be moved or copied."""

    levels: Tensor

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        assert matrix.grid
        self._scales = matrix.grid.scale.flatten().float().cpu()
        levels = levels_of(matrix)
        totals = as_words(levels.sum(1) * matrix.grid.scale.flatten())
        return {"levels": levels.to(torch.int8), "totals": totals, **self._grids(matrix, levels.shape[1])}

    def _plain_levels(self) -> Tensor:
        levels = self.levels
        return levels.to_dense().T.contiguous() if levels.is_mkldnn else levels

    def matrix(self) -> CompressedMatrix:
        return self._matrix_of(self._plain_levels()[None])

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        words, levels, grid = self._input_words(x), self.levels, self.header.activation
        assert grid
        if words is None or not (levels.is_mkldnn or is_exact(levels)):  # it may have come from another processor
            return None
        if not levels.is_mkldnn:
            levels = self._buffers["levels"] = torch.ops.onednn.qlinear_prepack(levels, None)
        codes, bias = words.values.view(-1, x.shape[-1]), self._with_mean_output(bias.detach())
        if words.ranges is None:
            y = _product(codes, grid.scale, grid.zero, levels, self._scales, bias)
        else:  # oneDNN takes one range for all the tokens. With a zero point of 0, it has nothing to correct.
            y = _product(codes, 1.0, 0, levels, self._scales, None)
            arguments = y.data_ptr(), bias.data_ptr(), *self._addresses("totals"), words.ranges.data_ptr()
            launch(finish_tokens, (), threads_for(8 * y.numel()), *arguments, *y.shape)
        return y.view(*x.shape[:-1], -1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._buffers["levels"] = self._plain_levels()
        super()._apply(fn, recurse)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_buffers": self._buffers | {"levels": self._plain_levels()}}
