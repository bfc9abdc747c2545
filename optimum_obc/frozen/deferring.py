"""Keeping deferred outputs inside the model. Code outside torch cannot read one, so a caller must never get one.

The outermost module that is called opens a scope, and computes whatever it returns. Convolutions defer only in there.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._pytree import tree_leaves, tree_map_only

from .deferred import DeferredOutput
from .dependencies import has_global_hooks, is_harmless_hook
from .scope import scope


def is_before_norm(parent: nn.Module, convolution: nn.Module) -> bool:
    """Guess from the order of its siblings whether a batch norm follows. A wrong guess only costs time."""
    pairs = pairwise(parent.children())
    return any(first is convolution and isinstance(second, _BatchNorm) for first, second in pairs)


def holds_deferring(module: nn.Module) -> bool:
    return any(vars(inner).get("defers") for inner in module.modules() if inner is not module)


def enclose(model: nn.Module) -> None:
    """Let each module that holds a deferring convolution open a scope."""
    for module in model.modules():
        if holds_deferring(module) and _enter not in module._forward_pre_hooks.values():
            module.register_forward_pre_hook(_enter)
            module.register_forward_hook(_leave, prepend=True, always_call=True)


def may_defer(module: nn.Module) -> bool:
    return id(module) in scope.members and not scope.is_hooked


def _enter(module: nn.Module, _: Any) -> None:
    if torch.compiler.is_dynamo_compiling() or (id(module) in scope.members and id(module) != scope.outermost):
        return
    members = _within(module)
    hooks = (hook for x in members for own in (x._forward_pre_hooks, x._forward_hooks) if own for hook in own.values())
    scope.outermost, scope.members = id(module), frozenset(map(id, members))
    scope.is_hooked = has_global_hooks() or not all(map(is_harmless_hook, hooks))


def _leave(module: nn.Module, _: Any, outputs: Any) -> Any:
    if torch.compiler.is_dynamo_compiling() or scope.outermost not in (None, id(module)):
        return None
    scope.outermost, scope.members = None, frozenset()
    if any(isinstance(leaf, DeferredOutput) for leaf in tree_leaves(outputs)):
        return tree_map_only(DeferredOutput, lambda output: output.value, outputs)
    return None


def _within(module: nn.Module) -> list[nn.Module]:
    """Return what `modules()` does, several times sooner."""
    found = [module]
    for parent in found:
        found += (child for child in parent._modules.values() if child is not None and child is not module)
    return found
