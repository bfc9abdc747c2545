"""Keeping a pruned weight's zeros while the model is trained."""

import weakref
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.weak import WeakIdKeyDictionary

from .edits import EditLog

_GUARDS = "_obc_zeros"
_kept_at_last_backward: Any = WeakIdKeyDictionary()  # by parameter


class ZeroGuard:
    """Masks a parameter's gradient where it is zero. A copy of the module gets a guard for its own parameter.

    Momentum from before the pruning, or an optimizer that mixes a gradient's entries, could still move a zero.
    So the mask is also applied after each optimizer step.
    """

    def __init__(self, weight: nn.Parameter) -> None:
        self._weight, self._handle = weight, None
        if weight.is_inference():
            return
        reference, was_trainable = weakref.ref(weight), weight.requires_grad

        @torch.utils.hooks.unserializable_hook
        def masked(gradient: Tensor) -> Tensor:
            parameter = reference()
            if parameter is None or gradient is None:
                return gradient
            _watch_optimizers()
            _kept_at_last_backward[parameter] = kept = parameter.detach() != 0
            return gradient * kept

        self._handle = weight.requires_grad_().register_hook(masked)  # it stays if the weight is frozen and thawed
        weight.requires_grad_(was_trainable)

    def __reduce__(self) -> tuple[Any, ...]:
        return ZeroGuard, (self._weight,)

    def remove(self) -> None:
        _kept_at_last_backward.pop(self._weight, None)
        if self._handle:
            self._handle.remove()


def keep_zeros(module: nn.Module, attribute: str, edits: EditLog) -> None:
    guards = vars(module).get(_GUARDS, {})
    if attribute not in guards:
        guard = ZeroGuard(getattr(module, attribute))
        edits.on_rollback(guard.remove)
        edits.set(module, _GUARDS, guards | {attribute: guard})


def release_zeros(model: nn.Module) -> nn.Module:
    """Let training move a pruned model's zeros, which it otherwise keeps. Returns the model."""
    for module in model.modules():
        for guard in vars(module).pop(_GUARDS, {}).values():
            guard.remove()
    return model


@cache
def _watch_optimizers() -> None:
    @torch.no_grad()
    def after_step(optimizer: torch.optim.Optimizer, *_: Any) -> None:
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                kept = _kept_at_last_backward.pop(parameter, None)
                if kept is not None:
                    parameter.masked_fill_(~kept, 0)

    register_optimizer_step_post_hook(after_step)
