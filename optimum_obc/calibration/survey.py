"""One forward pass to learn how the model uses its layers: in what order, how often, and on what."""

import math
import weakref
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..batches.batch import Batch, tensors_in
from ..errors import OBCError, first_line
from ..layers import slots
from ..layers.calls import inputs_of, tapped
from ..layers.kinds import Convolution, Experts, Layer, has_own_forward
from .closeness import logits_in


@dataclass
class LayerUsage:
    """How one layer is used."""

    first: float  # when it is called first and last, in calls of any layer
    last: float
    positions: float = 0  # how often its weight is applied, per sample
    calls: int = 0  # the most in one pass
    inputs: list[int] = field(default_factory=list)  # a number for each distinct tensor
    norms: set[nn.Module] = field(default_factory=set)  # batch norms that take its output directly
    is_residual: bool = False  # whether its output only goes into a sum with a skip connection
    read: tuple[int, ...] = ()  # the few positions of its stream that the model's head reads, such as a class token
    coherence: float = 1.0  # how much more an error harms if it is the same all over an image, than if it is noise
    open_share: float = 1.0  # of a convolution's outputs, that the ReLU after it lets through
    gives_logits: bool = False  # whether its output is the model's, with one row of logits for each sample
    is_plain: bool = True  # whether it computes a matrix product and nothing else
    enough_for_inputs: float = math.inf  # samples, after which its Hessians gain little more
    enough_for_outputs: float = math.inf

    def absorber(self, layer: Layer) -> tuple[nn.Module, str, int] | None:
        """Return the tensor that can take up a constant error in the layer's output, and the sign to add it with."""
        if layer.bias_name:
            return layer.module, layer.bias_name, 1
        if len(self.norms) == self.calls == 1:
            return next(iter(self.norms)), "running_mean", -1
        return None


@dataclass
class Survey:
    uses: dict[Layer, LayerUsage]
    output_bytes: float  # that the model returns for one sample
    is_static: bool  # whether the first pass reached every layer that is ever reached

    @property
    def activation_bytes(self) -> float:
        """What all the layers put out for one sample, in float32. A backward pass holds about as much."""
        return 4 * sum(use.positions * layer.shape[0] * layer.shape[1] for layer, use in self.uses.items())

    def groups(self, keys: dict[Layer, Any]) -> list[list[Layer]]:
        """Return these layers in the order of their first call, together if they share inputs and key."""
        groups = defaultdict(list)
        for layer in sorted(keys, key=lambda layer: self.uses[layer].first):
            groups[tuple(self.uses[layer].inputs), layer.geometry, keys[layer]].append(layer)
        return list(groups.values())


def survey(model: nn.Module, layers: list[Layer], batches: Iterable[Batch]) -> Survey:
    """Watch the model on the first batch, and on further ones while some layer has yet to see an input."""
    watcher, samples, reached, returned = _Watcher(), 0, [], 0
    with ExitStack() as stack:
        stack.enter_context(tapped(layers, watcher.before))
        for layer in layers:
            if not isinstance(layer, Experts):
                hook = partial(watcher.after, layer)
                stack.enter_context(layer.module.register_forward_hook(hook, with_kwargs=True, prepend=True))
        for module in model.modules():
            if isinstance(module, _BatchNorm) and module.running_mean is not None:
                stack.enter_context(module.register_forward_pre_hook(watcher.before_norm))
        for batch in batches:
            watcher.start_pass()
            outputs = _run(model, batch)
            watcher.end_pass(outputs)
            returned += sum(x.nbytes for x in tensors_in(outputs) if x.layout == torch.strided)
            samples += batch.size
            reached.append(len(watcher.uses))
            if len(watcher.uses) == len(layers):
                break
    for use in watcher.uses.values():
        use.positions /= samples
        use.norms = {norm for norm in use.norms if watcher.norm_calls[norm] <= len(reached)}
    return Survey(watcher.uses, returned / samples, reached[0] == reached[-1])


def version_of(tensor: Tensor) -> int:
    """Return a number that goes up when the tensor is changed in place."""
    return 0 if tensor.is_inference() else int(tensor._version)


def _run(model: nn.Module, batch: Batch) -> Any:
    try:
        return batch.run(model)
    except (RuntimeError, ValueError, TypeError, IndexError, AssertionError) as error:
        shapes = [list(x.shape) for x in batch.tensors()]
        raise OBCError(
            f"The model does not run on the calibration data ({first_line(error)}). "
            f"It was given {list(batch.kwargs) or 'tensors'} of shapes {shapes}. Check that the data suits the model."
        ) from error


class _Watcher:
    def __init__(self) -> None:
        self.uses: dict[Layer, LayerUsage] = {}
        self.norm_calls: dict[nn.Module, int] = defaultdict(int)
        self._numbers: dict[tuple[int, int], tuple[weakref.ref[Tensor], int]] = {}
        self._makers: dict[int, Layer] = {}
        self._calls: dict[Layer, int] = defaultdict(int)
        self._passes, self._now, self._count = 0, 0.0, 0

    def start_pass(self) -> None:
        self._passes, self._now = self._passes + 1, 0.0
        self._calls.clear()

    def end_pass(self, outputs: Any) -> None:
        for logits in logits_in(outputs).values():
            if logits.ndim == 2 and (maker := self._makers.get(self._number(logits))):
                self.uses[maker].gives_logits = True

    def before(self, layer: Layer, inputs: list[Tensor]) -> None:
        if not any(x.numel() for x in inputs):
            return
        # A layer that turns up in a later pass takes its place just after the one that ran before it.
        self._now += 1 if self._passes == 1 else 1e-4
        use = self.uses.setdefault(layer, LayerUsage(self._now, self._now))
        if self._passes == 1:
            use.last = self._now
        else:
            self._now = use.first
        self._calls[layer] += 1
        use.calls = max(use.calls, self._calls[layer])
        use.positions += layer.positions(inputs)
        use.inputs += map(self._number, inputs)

    def after(
        self, layer: Layer, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any
    ) -> None:
        if layer not in self.uses:
            return
        if self._calls[layer] == 1 and has_own_forward(module):
            self.uses[layer].is_plain &= _is_product(layer, inputs_of(layer, args, kwargs), output)
        if isinstance(output, Tensor) and (output.ndim == 2 or isinstance(layer, Convolution)):
            self._makers[self._number(output)] = layer

    def before_norm(self, norm: nn.Module, args: tuple[Any, ...]) -> None:
        self.norm_calls[norm] += 1
        if args and (maker := self._makers.get(self._number(args[0]))):
            self.uses[maker].norms.add(norm)

    def _number(self, tensor: Tensor) -> int:
        key = id(tensor), version_of(tensor)
        if key not in self._numbers or self._numbers[key][0]() is not tensor:
            self._count += 1
            self._numbers[key] = weakref.ref(tensor), self._count
        return self._numbers[key][1]


def _is_product(layer: Layer, inputs: list[Tensor], output: Any) -> bool:
    weight = layer.matrix().float()
    if not isinstance(output, Tensor) or output.numel() != layer.positions(inputs) * weight[..., 0].numel():
        return False
    patch = next(layer.patches(inputs))[1][:, :256].to(weight)
    expected = (patch @ weight.mT).transpose(0, 1).flatten(1)
    if layer.bias_name:
        expected += slots.read(layer.module, layer.bias_name).to(expected)
    error = layer.output_rows(output)[: len(expected)].to(expected) - expected
    return not bool(error.norm() > max(1e-3, 4 * torch.finfo(output.dtype).eps) * expected.norm())
