"""Kernels for the activations and norms between a block's layers. Each is known by what it computes."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from .dependencies import Dependencies
from .faster import Faster, make_faster
from .kernels.finishing import TERMS, normalize
from .kernels.language import LANES
from .kernels.launch import Launch
from .kernels.team import threads_for
from .weight import FINISHING_WORK, Ending, is_plain_floats

_POLYNOMIALS = {  # that `kernels/finishing.py` takes. GELU's was fitted, and is right to 7e-8.
    "gelu": (
        1.59576899,
        0.0726678226,
        -6.59094492e-05,
        -0.000110555906,
        7.94622967e-06,
        -2.67293942e-07,
        3.61873124e-09,
    ),
    "gelu by tanh": (1.59576912, 0.0713548163),
    "quick gelu": (1.702,),
    "silu": (1.0,),
    "relu": (1e30,),
}
_HOMES_OF_ACTIVATIONS = "torch.nn.modules.activation", "transformers.activations"
_NORMALIZE = Launch(normalize)


class _Recognition:
    """What a module was last found to compute. A copy of the module has to find out again."""

    found: tuple[Dependencies, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recognition, ()


class _Recognised(Faster):
    """A module whose work a kernel does, for as long as the module would compute the same."""

    @property
    def kernel(self) -> Any:
        """Return what the kernel needs to know, or nothing if it does not do this module's work any more."""
        recognition = vars(self).get("_recognition") or vars(self).setdefault("_recognition", _Recognition())
        found = recognition.found
        if found is None or not found[0].hold_for(self):
            dependencies = Dependencies(self)
            found = recognition.found = dependencies, self.recognised() if dependencies.can_be_watched else None
        return found[1]

    def recognised(self) -> Any:
        raise NotImplementedError


class FasterActivation(_Recognised):
    def recognised(self) -> Tensor | None:
        return _coefficients_of(self, self.as_before)

    def compute(self, input: Tensor) -> Any:
        if not is_plain_floats(input) or (coefficients := self.kernel) is None:
            return self.as_before(input)
        return Ending(activation=coefficients).after_bias(input, torch.empty_like(input))


class FasterNorm(_Recognised):
    """A layer norm, or an RMS norm."""

    def recognised(self) -> bool | None:
        return _is_norm(self, self.as_before) or None

    def compute(self, *args: Any, **kwargs: Any) -> Any:
        return self.of_sum(*args) if len(args) == 1 and not kwargs and self.kernel else self.as_before(*args, **kwargs)

    def of_sum(self, x: Tensor, skip: Tensor | None = None) -> Any:
        """Return the norm of `x + skip`."""
        weight, bias = self._parameters["weight"], self._parameters.get("bias")
        if skip is not None and not (is_plain_floats(skip) and skip.shape == x.shape and is_plain_floats(x)):
            return self.of_sum(x + skip)
        is_in_floats = all(p is None or (p.dtype is torch.float32 and p.is_cpu) for p in (weight, bias))
        if not (weight is not None and is_in_floats and is_plain_floats(x) and x.shape[-1:] == weight.shape):
            return self.as_before(x if skip is None else x + skip)
        y, columns = torch.empty_like(x), x.shape[-1]
        _NORMALIZE(
            threads_for(FINISHING_WORK * x.numel()),
            x=x,
            skip=skip,
            y=y,
            weight=weight,
            bias=bias,
            epsilon=_epsilon_of(self),
            centres=isinstance(self, nn.LayerNorm),
            tokens=x.numel() // columns,
            vectors=columns // LANES,
        )
        return y


@torch.no_grad()
def speed_up_between(block: nn.Module) -> None:
    for module in block.modules():
        if isinstance(module, Faster) or module._modules or "forward" in vars(module):
            continue
        if _is_norm(module, module.forward):
            make_faster(module, FasterNorm)
        elif _coefficients_of(module, module.forward) is not None:
            make_faster(module, FasterActivation)
        if isinstance(module, _Recognised):
            vars(module)["_recognition"] = _Recognition()


@cache
def _coefficients(name: str) -> Tensor:
    return torch.tensor([*_POLYNOMIALS[name], *[0.0] * TERMS][:TERMS], dtype=torch.float32, device="cpu")


def _coefficients_of(module: nn.Module, forward: Callable[[Tensor], Tensor]) -> Tensor | None:
    if type(module).__module__ not in _HOMES_OF_ACTIVATIONS or module._parameters or getattr(module, "inplace", False):
        return None
    x = torch.logspace(-2, 4, 48, dtype=torch.float64, device="cpu")
    x = torch.cat([x, -x])
    with suppress(RuntimeError, TypeError, IndexError):
        for name, terms in _POLYNOMIALS.items():
            ours = x * (x * sum(term * x.square().clamp(max=36) ** power for power, term in enumerate(terms))).sigmoid()
            if torch.allclose(forward(x), ours, rtol=0, atol=1e-6):
                return _coefficients(name)
    return None


def _is_norm(module: nn.Module, forward: Callable[[Tensor], Tensor]) -> bool:
    weight = module._parameters.get("weight")
    if weight is None or weight.ndim != 1 or len(weight) % LANES or not isinstance(_epsilon_of(module), float):
        return False
    is_layer_norm, bias = isinstance(module, nn.LayerNorm), module._parameters.get("bias")
    if (
        (len(module._parameters) > 1 and not is_layer_norm)
        or module._buffers
        or not weight.is_cpu
        or weight.dtype != torch.float32
    ):
        return False
    x = torch.linspace(-1, 3, len(weight), dtype=weight.dtype, device="cpu") * weight.new_tensor([[[1e-3], [1], [50]]])
    centred = x - x.mean(-1, keepdim=True) if is_layer_norm else x
    with suppress(RuntimeError, TypeError, ValueError, IndexError):
        expected = centred * (centred.square().mean(-1, keepdim=True) + _epsilon_of(module)).rsqrt() * weight
        expected = expected if bias is None else expected + bias
        return torch.allclose(forward(x), expected, rtol=1e-5, atol=1e-5 * float(expected.abs().max()))
    return False


def _epsilon_of(norm: nn.Module) -> Any:
    settings = vars(norm)
    return settings.get("eps", settings.get("variance_epsilon"))
