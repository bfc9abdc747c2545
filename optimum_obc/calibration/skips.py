"""Skip connections: following a layer's output through a forward pass, to the sum that it goes into."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..batches.batch import Batch, tensors_in
from ..layers.kinds import Convolution, Layer
from .survey import version_of

_SUMS = ("add", "add_", "__add__", "__radd__", "__iadd__")
_FAINT_GAIN = 0.1  # of a batch norm's median gain. A channel with less would need huge weights to mend its sum.


def find_residual_layers(model: nn.Module, layers: Iterable[Layer], batch: Batch) -> set[Layer]:
    """Return the layers whose output is added to a tensor of its own size, and is used for nothing else.

    A convolution's output may pass through a batch norm on its way.
    """
    summed, otherwise_used = set[Layer](), set[Layer]()

    def on_sum(layer: Layer, _: Tensor) -> None:
        (otherwise_used if layer in summed else summed).add(layer)

    candidates = [layer for layer in layers if layer.attribute == "weight" and layer.shape[0] == 1]
    with following(candidates, on_sum, otherwise_used.add) as follower:
        follower.note_use(tensors_in(batch.run(model)))
    return summed - otherwise_used


@contextmanager
def following(
    layers: Iterable[Layer],
    on_sum: Callable[[Layer, Tensor], None],
    on_use: Callable[[Layer], None] = lambda layer: None,
) -> Iterator["_Follower"]:
    """Show `on_sum` each sum that a layer's output goes into, in the shape and the units of that output."""
    follower = _Follower(on_sum, on_use)
    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(layer.module.register_forward_hook(partial(follower.note_output, layer), prepend=True))
        yield stack.enter_context(follower)


class _Output(NamedTuple):
    layer: Layer
    shape: torch.Size
    strides: tuple[int, ...]
    is_contiguous: bool
    inverse_gains: Tensor | None  # of the batch norm that it has passed

    def is_all_in(self, view: Tensor) -> bool:
        """Return whether a view has all of its values, in their order."""
        is_reshaped = self.is_contiguous and view.is_contiguous() and view.numel() == self.shape.numel()
        return is_reshaped or (view.shape, view.stride()) == (self.shape, self.strides)


class _Follower(TorchFunctionMode):
    """Follows a layer's output by its storage address, which views and inactive dropout do not change."""

    def __init__(self, on_sum: Callable[[Layer, Tensor], None], on_use: Callable[[Layer], None]) -> None:
        super().__init__()
        self._on_sum, self._on_use = on_sum, on_use
        self._outputs: WeakKeyDictionary[Any, _Output] = WeakKeyDictionary()

    def note_output(self, layer: Layer, _: nn.Module, __: Any, output: Tensor) -> None:
        self._follow(layer, output)

    def note_use(self, tensors: list[Tensor]) -> None:
        for _, output in self._followed(tensors):
            self._on_use(output.layer)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operands = tensors_in((args, kwargs)) if self._outputs else []
        followed = [(x, output, output.is_all_in(x), version_of(x)) for x, output in self._followed(operands)]
        result = func(*args, **(kwargs or {}))
        if not followed or not tensors_in(result):
            return result
        is_pair = len(operands) == 2 and operands[0].shape == operands[1].shape and operands[0] is not operands[1]
        is_sum = getattr(func, "__name__", "") in _SUMS and is_pair and not kwargs
        for operand, (layer, shape, *_, inverse_gains), is_whole, version in followed:
            is_view = isinstance(result, Tensor) and result.untyped_storage() is operand.untyped_storage()
            may_be_normalized = isinstance(layer, Convolution) and inverse_gains is None and operand.shape == shape
            if is_sum and is_whole:
                if is_view:  # it was added to in place, so its memory now holds the sum
                    del self._outputs[operand.untyped_storage()]
                total = result.reshape(shape)
                self._on_sum(layer, total if inverse_gains is None else total * inverse_gains)
            elif func is F.batch_norm and is_whole and may_be_normalized and not kwargs["training"]:
                self._follow(layer, result, _inverse_gains(*args, **kwargs))
            elif not is_view or version_of(operand) != version:
                self._on_use(layer)
        return result

    def _follow(self, layer: Layer, x: Tensor, inverse_gains: Tensor | None = None) -> None:
        self._outputs[x.untyped_storage()] = _Output(layer, x.shape, x.stride(), x.is_contiguous(), inverse_gains)

    def _followed(self, tensors: list[Tensor]) -> list[tuple[Tensor, _Output]]:
        storages = [(x, x.untyped_storage()) for x in tensors if x.layout == torch.strided]
        return [(x, self._outputs[storage]) for x, storage in storages if storage in self._outputs]


def _inverse_gains(x: Tensor, _: Tensor, variance: Tensor, weight: Tensor | None, eps: float, **__: Any) -> Tensor:
    """Take the arguments of `F.batch_norm`."""
    gains = (variance.float() + eps).rsqrt() * (1 if weight is None else weight)
    inverse = gains / (gains.square() + (_FAINT_GAIN * gains.abs().median()).square())
    return inverse.nan_to_num(0).view(-1, *[1] * (x.ndim - 2))
