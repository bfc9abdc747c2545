"""Normalization layers: finding them, and folding an affine map of their output into their parameters."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..batches.batch import Batch
from ..calibration.closeness import relative_error
from ..layers import slots
from ..layers.edits import EditLog


@dataclass(frozen=True, eq=False)
class Norm:
    name: str
    module: nn.Module
    axis: int = 1  # of the channels. With -1, the parameters may span several last axes.
    offset: int = 0  # the output is scaled by `offset + weight`

    @property
    def has_bias(self) -> bool:
        return isinstance(getattr(self.module, "bias", None), nn.Parameter)

    def by_channel(self, x: Tensor) -> Tensor:
        """Return `x` as `[positions, channels]`."""
        if self.axis == 1:
            return x.movedim(1, -1).reshape(-1, x.shape[1])
        return x.reshape(-1, slots.read(self.module, "weight").numel())

    def fold(self, gain: Tensor, shift: Tensor, edits: EditLog) -> None:
        """Turn the output `y` into `gain * y + shift`. Without a bias, the shift must be zero."""
        weight = slots.read(self.module, "weight").cpu().double()
        gain, shift = gain.cpu().to(weight).view_as(weight), shift.cpu().to(weight).view_as(weight)
        edits.set(self.module, "weight", (weight + self.offset) * gain - self.offset)
        if self.has_bias:
            edits.set(self.module, "bias", slots.read(self.module, "bias").cpu() * gain + shift)


def has_running_statistics(module: nn.Module) -> bool:
    return isinstance(module, _BatchNorm) and module.running_mean is not None


def find_norms(model: nn.Module, batch: Batch) -> tuple[list[Norm], list[Norm], dict[str, str]]:
    """Return the norms that can be matched, the batch norms, and why others cannot be, in the order they run."""
    names = {module: name for name, module in model.named_modules() if _looks_like_a_norm(module)}
    found: dict[nn.Module, Norm | None] = {}

    def probe(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        if module not in found:
            found[module] = _probed(names[module], module, args, kwargs)

    with ExitStack() as stack:
        for module in names:
            stack.enter_context(module.register_forward_hook(probe, with_kwargs=True))
        batch.run(model)
    reason = "a normalization whose statistics cannot be folded into its parameters"
    return (
        [norm for norm in found.values() if norm],
        [Norm(names[module], module) for module in found if has_running_statistics(module)],
        {names[module]: reason for module, norm in found.items() if not norm},
    )


def _looks_like_a_norm(module: nn.Module) -> bool:
    is_named_so = any("norm" in kind.__name__.lower() for kind in type(module).__mro__)
    has_scale = isinstance(module._parameters.get("weight"), nn.Parameter)
    return has_running_statistics(module) or (is_named_so and has_scale)


def _probed(name: str, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Norm | None:
    """Find by trial which axis a norm's channels are on, and whether it scales by 1 + weight."""
    weight, before = module._parameters.get("weight"), module.forward(*args, **kwargs)
    if weight is None or not isinstance(before, Tensor) or before.ndim < 2:
        return None
    generator, edits = torch.Generator().manual_seed(0), EditLog()
    gain, shift = 0.5 + torch.rand(2, weight.numel(), generator=generator).to(before.device)
    fitting = {1: before.shape[1] == weight.numel(), -1: before.shape[-weight.ndim :] == weight.shape}
    for norm in (Norm(name, module, axis, offset) for axis in (-1, 1) for offset in (0, 1) if fitting[axis]):
        with edits.trial():
            norm.fold(gain, shift, edits)
            after = module.forward(*args, **kwargs)
        expected = norm.by_channel(before) * gain + shift * norm.has_bias
        if float(relative_error(norm.by_channel(after), expected)) ** 0.5 < max(
            1e-4, 4 * torch.finfo(before.dtype).eps
        ):
            return norm
    return None
