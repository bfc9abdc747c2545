"""Output Hessians: how much each direction of a layer's output matters to the model's own outputs.

One backward pass for each batch carries a probe's gradient `g` to every layer. `G = Σ g gᵀ` is then the layer's
output Hessian. And `‖g‖²` says how much each position matters, as in GuidedQuant (Kim et al. 2025).
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..batches.batch import Batch, tensors_in
from ..batches.calibration import spaced
from ..errors import OBCError, first_line, raise_if_out_of_memory
from ..layers.calls import tapped
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..layers.wrappers import outermost_transformers
from ..report.progress import Progress
from ..solvers.devices import free_bytes
from ..solvers.hessian import all_finite
from .amounts import batches_for
from .closeness import Loss
from .comparison import unpadded
from .moments import add_gram, mirrored
from .position_weights import PositionWeights
from .probes import Cotangents, Prober
from .resources import Resources
from .survey import LayerUsage

# `G` has one random probe for each position, so it needs many positions for each of its rows.
_LEAST_SAMPLES, _POSITIONS_PER_ROW = 256, 16
_MOST_HELD = 1 << 30  # bytes of Hessians that one series of backward passes may fill


def probed_batches(batches: Sequence[Batch], uses: Mapping[Layer, LayerUsage]) -> list[Batch]:
    """Return enough of the batches for `G`, which settles on fewer samples than the inputs' Hessian does."""
    needs = (_POSITIONS_PER_ROW * layer.shape[1] / use.positions for layer, use in uses.items() if use.positions)
    share = max(_LEAST_SAMPLES, *needs, 0) / sum(batch.size for batch in batches)
    return spaced(batches, math.ceil(share * len(batches)))


def has_output_hessian(layer: Layer) -> bool:
    """Return whether the layer's output is its module's. That of fused experts and of attention's inputs is not."""
    return layer.attribute == "weight"


class Probing(NamedTuple):
    """What the backward passes are to find out about a layer."""

    block: int  # the size of the blocks of `G`
    samples: float = math.inf  # after which it has enough
    weighs_positions: bool = False


class Sensitivity(NamedTuple):
    """How much the model's outputs depend on a layer's."""

    hessian: Tensor | None = None  # `G` for one sample, unless no gradient reaches the layer
    weights: list[Tensor] | None = None  # of the positions in each of this process's batches


class GradientCollector:
    """Runs backward passes of the model as it was when this was made, for as many layers at a time as fit."""

    def __init__(
        self,
        model: nn.Module,
        edits: EditLog,
        batches: Sequence[Batch],
        loss: Loss,
        resources: Resources,
        seed: int,
        probing: Callable[[Layer], Probing] = lambda layer: Probing(layer.shape[1]),
        progress: Progress | None = None,
    ) -> None:
        """A layer takes the first batches, until it has enough samples."""
        self._model, self._edits, self._loss, self._resources = model, edits, loss, resources
        self._dense_mark, self._batches, self._seed, self._probing = len(edits), batches, seed, probing
        self._sizes, self._progress = [batch.size for batch in batches], progress or Progress()
        self._sums: dict[Layer, Tensor] = {}
        self._weights: dict[Layer, PositionWeights] = {}

    def take(self, layer: Layer, upcoming: Sequence[Layer]) -> Sensitivity:
        """Return a layer's sensitivity. The same backward passes serve as many of the `upcoming` layers as fit."""
        if not has_output_hessian(layer):
            return Sensitivity()
        if layer not in self._sums:
            device, chosen = self._resources.device_for(layer), [layer]
            room = room_for_hessians(free_bytes(device) if device.type == "cuda" else self._resources.memory)
            for other in filter(has_output_hessian, upcoming):
                room -= hessian_bytes(other, self._probing(other).block)
                if room > 0 and other is not layer and other not in self._sums:
                    chosen.append(other)
            with self._progress.titled("taking gradients"):
                self._collect(chosen)
        processes, weights = self._resources.processes, self._weights.pop(layer, None)
        hessian = mirrored(processes.sum(self._sums.pop(layer)))
        if not all_finite(hessian):
            raise OBCError('Its gradients hold NaN or infinity. Check the data, use float32, or set objective="layer".')
        if not hessian.any():
            return Sensitivity()
        return Sensitivity(
            hessian / sum(self._sizes[: self._count_for(layer)]), weights.finish(processes) if weights else None
        )

    def _count_for(self, layer: Layer) -> int:
        return batches_for(self._probing(layer).samples, self._sizes)

    def _collect(self, layers: list[Layer]) -> None:
        sums = {layer: self._zeros_for(layer) for layer in layers}
        weights = {layer: PositionWeights() for layer in layers if self._probing(layer).weighs_positions}

        def rows(batch: Batch, layer: Layer, x: Tensor) -> Tensor:
            return layer.output_rows(unpadded(batch, layer, x))

        def see_inputs(batch: Batch, layer: Layer, inputs: list[Tensor]) -> None:
            weights[layer].add_inputs(rows(batch, layer, inputs[0].detach()))

        def see(batch: Batch, layer: Layer, gradient: Tensor) -> None:
            g = rows(batch, layer, gradient).to(sums[layer].dtype)
            add_gram(sums[layer], g.unflatten(1, sums[layer].shape[:2]).transpose(0, 1))
            if layer in weights:
                weights[layer].add_gradient(g)

        with self._edits.undone(self._dense_mark):
            counts = {layer: self._count_for(layer) for layer in layers}
            for index in self._resources.processes.share_of(range(max(counts.values()))):
                batch, wanting = self._batches[index], [layer for layer in layers if index < counts[layer]]
                prober = Prober(batch, self._loss, self._seed + index)
                with tapped([layer for layer in wanting if layer in weights], partial(see_inputs, batch)):
                    backward(self._model, batch, wanting, prober, partial(see, batch), self._resources)
        self._sums |= sums
        self._weights |= weights

    def _zeros_for(self, layer: Layer) -> Tensor:
        block, dtype = self._probing(layer).block, torch.promote_types(layer.parameter.dtype, torch.float32)
        count = layer.shape[0] * layer.shape[1] // block
        return torch.zeros(count, block, block, dtype=dtype, device=self._resources.device_for(layer))


def why_no_gradients(
    model: nn.Module, batch: Batch, layers: list[Layer], loss: Loss, resources: Resources
) -> str | None:
    """Try a backward pass, and return what stands in its way, if anything does."""
    reached: list[bool] = []

    def see(layer: Layer, gradient: Tensor) -> None:
        reached.append(all_finite(gradient))

    try:
        backward(model, batch, list(filter(has_output_hessian, layers)), Prober(batch, loss, 0), see, resources)
    except (RuntimeError, NotImplementedError, TypeError, ValueError) as error:
        raise_if_out_of_memory(error)
        return f"its backward pass fails ({first_line(error)})"
    if not reached:
        return "no gradient gets from its outputs to its layers"
    return None if all(reached) else "its gradients hold NaN or infinity"


def read_positions(model: nn.Module, batch: Batch, last: Layer, loss: Loss, resources: Resources) -> tuple[int, ...]:
    """Return the positions at which the last layer's output reaches the model's, if they are only a part.

    Those at the end count from there, since the lengths of samples differ.
    """
    found: list[int] = []

    def see(_: Layer, gradient: Tensor) -> None:
        if gradient.ndim == 3 and len(gradient) == batch.size:
            is_read = gradient.ne(0).any(2).any(0).tolist()
            leading, trailing = ([*flags, False].index(False) for flags in (is_read, is_read[::-1]))
            if leading + trailing == sum(is_read) < len(is_read):
                found.extend(range(-trailing, leading))

    backward(model, batch, [last], Prober(batch, loss, 0, hidden_share=0), see, resources)
    return tuple(found)


class GradientMap(NamedTuple):
    """How a convolution's gradient lies over its output."""

    coherence: float  # `‖Σ g‖² / Σ ‖g‖²` over an image: 1 if the positions have nothing in common, 5 to 20 if pooled
    open_share: float  # of the outputs that get a gradient at all, which a ReLU denies to the others


def gradient_maps(
    model: nn.Module, batch: Batch, layers: list[Layer], loss: Loss, resources: Resources
) -> dict[Layer, GradientMap]:
    """Describe each of these convolutions that a gradient reaches."""
    found: dict[Layer, GradientMap] = {}

    def see(layer: Layer, gradient: Tensor) -> None:
        g = gradient.cpu().double().flatten(-layer.trailing_axes)
        if energy := float(g.square().sum()):
            coherence = float(g.sum(-1).square().sum()) / energy
            found[layer] = GradientMap(max(1.0, coherence), int(g.count_nonzero()) / g.numel())

    if layers:
        backward(model, batch, layers, Prober(batch, loss, 0), see, resources)
    return found


def backward(
    model: nn.Module,
    batch: Batch,
    layers: list[Layer],
    prober: Prober,
    see: Callable[[Layer, Tensor], None],
    resources: Resources,
) -> None:
    """Show `see` the probe's gradient at the output of each call of these layers. No weight gets a gradient."""
    anchor, hidden, is_showing = torch.zeros((), requires_grad=True), list[Tensor](), False

    def show(layer: Layer, gradient: Tensor | None) -> None:
        if is_showing and gradient is not None:
            see(layer, gradient)

    def after_layer(layer: Layer, _: nn.Module, __: Any, output: Tensor) -> Tensor:
        # Adding the anchor makes the output require a gradient. It also makes a new tensor: a view would lose its hook
        # to an operation in place.
        output = output + anchor
        if output.requires_grad:
            output.register_hook(partial(show, layer))
        return output

    def after_base_model(_: nn.Module, __: Any, output: Any) -> None:
        hidden.extend(x for x in tensors_in(output)[:1] if x.requires_grad)

    def gradient_at(tensor: Tensor, cotangents: Cotangents) -> Tensor | None:
        outputs, gradients = zip(*cotangents, strict=True)
        return torch.autograd.grad(outputs, tensor, gradients, retain_graph=not is_showing, allow_unused=True)[0]

    with ExitStack() as stack:
        stack.enter_context(_recording(model, resources))
        for layer in layers:
            stack.enter_context(layer.module.register_forward_hook(partial(after_layer, layer), prepend=True))
        if len(inner := outermost_transformers(model)) == 1:
            stack.enter_context(inner[0].base_model.register_forward_hook(after_base_model))
        outputs = batch.run(model)
        if any(x.requires_grad for x in tensors_in(outputs)):
            cotangents = prober.cotangents(outputs, next(iter(hidden), None), gradient_at)
            is_showing = True
            if cotangents:
                gradient_at(anchor, cotangents)
        hidden.clear()


@contextmanager
def _recording(model: nn.Module, resources: Resources) -> Iterator[None]:
    """Record a graph for activations alone. What it saves goes to the cache, which spills what does not fit."""
    trainable = [weight for weight in model.parameters() if weight.requires_grad]
    weights = {
        x.untyped_storage().data_ptr() for x in model.parameters() if not x.is_meta and not nn.parameter.is_lazy(x)
    }
    is_on_host = all(weight.is_cpu for weight in model.parameters())

    def pack(tensor: Tensor) -> Callable[[], Tensor]:
        if tensor.layout != torch.strided or tensor.untyped_storage().data_ptr() in weights or not tensor.ndim:
            return tensor.detach().detach
        if (source := resources.weights.source_of(tensor)) is not None:  # a streamed weight, which is fetched again
            device, layout = tensor.device, (tensor.shape, tensor.stride(), tensor.storage_offset())
            return lambda: resources.weights.on_device(source, device).as_strided(*layout)
        return resources.cache.put(tensor.detach(), copy=not is_on_host).view

    try:
        for weight in trainable:
            weight.requires_grad_(False)
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(pack, lambda fetch: fetch()):
            yield
    finally:
        for weight in trainable:
            weight.requires_grad_(True)


def room_for_hessians(memory: int) -> int:
    return max(1, min(memory // 4, _MOST_HELD))


def hessian_bytes(layer: Layer, block: int) -> int:
    return 4 * layer.shape[0] * layer.shape[1] * block
