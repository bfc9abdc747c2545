"""Seeing the inputs of fused experts, which are multiplied inside their module's `forward` where no hook fires."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from .edits import EditLog
from .kinds import Experts, Layer

_aten = torch.ops.aten
# Each matrix product, and where its two factors are among its arguments.
_PRODUCTS = {_aten.mm.default: 0, _aten.bmm.default: 0, _aten.addmm.default: 1, _aten.baddbmm.default: 1}


@contextmanager
def tapped_experts(layers: Sequence[Experts], see: Callable[[Layer, list[Tensor]], None]) -> Iterator[None]:
    """Show `see` the tokens that each expert got, after each call of their module."""
    edits = EditLog()
    with edits.trial():
        for module in dict.fromkeys(layer.module for layer in layers):
            own = [layer for layer in layers if layer.module is module]
            edits.set(module, "forward", partial(_watched_forward, module.forward, own, see))
        yield


def use_plain_products(module: nn.Module, edits: EditLog) -> None:
    """Make transformers loop over its experts. Its fused kernels gather weights, or hide the products."""
    config = vars(module).get("config")
    if getattr(config, "_experts_implementation", "eager") not in ("eager", None):
        edits.set(config, "_experts_implementation_internal", "eager")


def _watched_forward(
    forward: Callable[..., Any], layers: list[Experts], see: Callable[..., None], /, *args: Any, **kwargs: Any
) -> Any:
    with _ProductWatcher(layers) as watcher:
        output = forward(*args, **kwargs)
    for layer, by_expert in watcher.inputs.items():
        like = next(part for parts in by_expert for part in parts)
        inputs = [torch.cat([like[:0], *parts]) for parts in by_expert]
        see(layer, [x[x.any(1)] for x in inputs])  # some models send every token everywhere, scaled by zero
    return output


class _ProductWatcher(TorchDispatchMode):
    """Knows an expert's matrix by its memory, and from its strides which of its axes meets the input."""

    def __init__(self, layers: list[Experts]) -> None:
        super().__init__()
        self.inputs: dict[Experts, list[list[Tensor]]] = {}
        self._layers = layers

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _PRODUCTS:
            left, right = args[_PRODUCTS[func] : _PRODUCTS[func] + 2]
            for layer in self._layers:
                self._note(layer, left, right)
                self._note(layer, right.mT, left.mT)
        return func(*args, **(kwargs or {}))

    def _note(self, layer: Experts, x: Tensor, matrix: Tensor) -> None:
        """Note the inputs of `x @ matrix`, if that is one of this layer's matrices, or a stack of them."""
        weight = layer.parameter
        size = weight[0].numel()
        if weight.is_meta or matrix.untyped_storage().data_ptr() != weight.untyped_storage().data_ptr():
            return
        first, misalignment = divmod(int(matrix.storage_offset() - weight.storage_offset()), size)
        if misalignment or matrix.shape[-2:].numel() != size or not 0 <= first < len(weight):
            return
        # This describes the module, so it is not logged as an edit.
        layer.set_transposed(matrix.stride(-2) == weight.stride(1), EditLog())
        by_expert = self.inputs.setdefault(layer, [[] for _ in weight])
        step = matrix.stride(0) // size if matrix.ndim == 3 else 0
        for index, rows in enumerate(x if x.ndim == 3 else [x]):
            by_expert[first + index * step].append(rows.detach())
