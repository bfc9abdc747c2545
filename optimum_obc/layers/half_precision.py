"""Linear layers of 16 bits on a CPU that has no instructions for those.

torch then takes 6 times as long as in float32 for a product, and 40 times as long for its gradient. So the factors are
widened for the product. Its sums were in float32 anyway.
"""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .edits import EditLog


def widen_products(model: nn.Module, edits: EditLog) -> None:
    """Let 16-bit layers multiply in float32, which is faster on most CPUs. Their weights then get no gradient."""
    for module in model.modules():
        if type(module) is nn.Linear and "forward" not in vars(module) and _is_emulated(module.weight):
            edits.set(module, "forward", partial(_forward, module))


def _is_emulated(weight: Tensor) -> bool:
    is_native = weight.dtype == torch.bfloat16 and torch.cpu._is_avx512_bf16_supported()
    return weight.is_cpu and weight.dtype in (torch.bfloat16, torch.float16) and not is_native


def _forward(module: nn.Linear, input: Tensor) -> Tensor:
    output: Tensor = _InFloat32.apply(input, module.weight, module.bias)
    return output


class _InFloat32(torch.autograd.Function):
    """It keeps the narrow weight for the backward pass, where autograd would keep a wide copy."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        context.weight = weight.detach()
        return F.linear(x.float(), weight.float(), None if bias is None else bias.float()).to(x.dtype)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return (gradient.float() @ context.weight.float()).to(gradient.dtype), None, None
