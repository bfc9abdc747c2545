"""Skip connections: following a layer's output through a forward pass, to the sum that it goes into."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..batches.batch import Batch, tensors_in
from ..layers.kinds import Convolution, Layer
from .survey import version_of

_SUMS = ("add", "add_", "__add__", "__radd__", "__iadd__")


def find_residual_layers(model: nn.Module, layers: Iterable[Layer], batch: Batch) -> set[Layer]:
    """Return the layers whose output is added to a tensor of its own size, and is used for nothing else."""
    summed, otherwise_used = set[Layer](), set[Layer]()

    def on_sum(layer: Layer, _: Tensor) -> None:
        (otherwise_used if layer in summed else summed).add(layer)

    candidates = [layer for layer in layers if layer.attribute == "weight" and not isinstance(layer, Convolution)]
    with following(candidates, on_sum, otherwise_used.add) as follower:
        follower.note_use(tensors_in(batch.run(model)))
    return summed - otherwise_used


@contextmanager
def following(
    layers: Iterable[Layer],
    on_sum: Callable[[Layer, Tensor], None],
    on_use: Callable[[Layer], None] = lambda layer: None,
) -> Iterator["_Follower"]:
    """Show `on_sum` each sum that a layer's output goes into, in the shape of that output."""
    follower = _Follower(on_sum, on_use)
    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(layer.module.register_forward_hook(partial(follower.note_output, layer), prepend=True))
        yield stack.enter_context(follower)


class _Follower(TorchFunctionMode):
    """Follows a layer's output by its storage address, which views and inactive dropout do not change."""

    def __init__(self, on_sum: Callable[[Layer, Tensor], None], on_use: Callable[[Layer], None]) -> None:
        super().__init__()
        self._on_sum, self._on_use = on_sum, on_use
        self._outputs: WeakKeyDictionary[Any, tuple[Layer, Any]] = WeakKeyDictionary()

    def note_output(self, layer: Layer, _: nn.Module, __: Any, output: Tensor) -> None:
        if output.is_contiguous():
            self._outputs[output.untyped_storage()] = layer, output.shape

    def note_use(self, tensors: list[Tensor]) -> None:
        for _, layer, _ in self._followed(tensors):
            self._on_use(layer)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operands = tensors_in((args, kwargs)) if self._outputs else []
        followed = [(x, layer, shape, version_of(x)) for x, layer, shape in self._followed(operands)]
        result = func(*args, **(kwargs or {}))
        if not followed or not tensors_in(result):
            return result
        is_pair = len(operands) == 2 and operands[0].shape == operands[1].shape and operands[0] is not operands[1]
        is_sum = getattr(func, "__name__", "") in _SUMS and is_pair and not kwargs
        for operand, layer, shape, version in followed:
            is_view = isinstance(result, Tensor) and result.untyped_storage() is operand.untyped_storage()
            if is_sum and operand.is_contiguous() and operand.numel() == shape.numel():
                if is_view:  # it was added to in place, so its memory now holds the sum
                    del self._outputs[operand.untyped_storage()]
                self._on_sum(layer, result.reshape(shape))
            elif not is_view or version_of(operand) != version:
                self._on_use(layer)
        return result

    def _followed(self, tensors: list[Tensor]) -> list[tuple[Tensor, Layer, Any]]:
        storages = [(x, x.untyped_storage()) for x in tensors if x.layout == torch.strided]
        return [(x, *self._outputs[storage]) for x, storage in storages if storage in self._outputs]
