"""What each layer's input is computed from, as autograd records it in one forward pass.

The graph is cut at every layer's output. So it leads back from an input only as far as the nearest layers, and
on the way it shows the small tensors, such as a norm's, and the operators between them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..batches.batch import Batch, tensors_in
from ..layers.calls import inputs_of
from ..layers.kinds import Convolution, Layer

_PRODUCTS = ("Bmm", "Baddbmm")


@dataclass
class Upstream:
    """What lies between a layer's input and the layers before it."""

    inputs: list[Tensor] = field(default_factory=list)  # of each call
    outputs: dict[Layer, list[Tensor]] = field(default_factory=dict)  # of the nearest layers, in those calls
    tensors: dict[Tensor, None] = field(default_factory=dict)  # parameters
    has_softmax: bool = False
    head_size: int = 0  # of the last product between activations
    products: float = 0  # its multiply-adds, and those of the others


@dataclass
class Graph:
    upstream: dict[Layer, Upstream]
    readers: Counter[Any]  # for each layer and parameter, how many layers it feeds. The model's outputs count as one.


def is_depthwise(layer: Layer) -> bool:
    return (
        isinstance(layer, Convolution)
        and layer.module.in_channels == layer.module.groups == layer.module.out_channels > 1
    )


@contextmanager
def recorded(model: nn.Module, layers: Sequence[Layer], batch: Batch) -> Iterator[Graph]:
    """Yield the graph of one pass. Gradients may be taken through it inside this block."""
    owners: dict[Tensor, Layer] = {}
    inputs: dict[Layer, list[Tensor]] = defaultdict(list)

    def after(layer: Layer, _: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor:
        inputs[layer] += inputs_of(layer, args, kwargs)
        leaf = output.detach().requires_grad_()
        owners[leaf] = layer
        return leaf.clone()  # which the model may change in place

    floats = [
        weight for weight in model.parameters() if weight.is_floating_point() and not nn.parameter.is_lazy(weight)
    ]
    with ExitStack() as stack, torch.enable_grad():
        for weight in floats:
            stack.callback(weight.requires_grad_, weight.requires_grad)
            weight.requires_grad_()
        with ExitStack() as hooks:
            for layer in layers:
                if layer.attribute == "weight" and not is_depthwise(layer):
                    hook = partial(after, layer)
                    hooks.enter_context(layer.module.register_forward_hook(hook, with_kwargs=True, prepend=True))
            outputs = tensors_in(batch.run(model))
        upstream = {layer: _walk(tensors, owners) for layer, tensors in inputs.items()}
        everything = (*upstream.values(), _walk(outputs, owners))
        yield Graph(upstream, Counter(source for found in everything for source in (*found.outputs, *found.tensors)))


def _walk(tensors: list[Tensor], owners: dict[Tensor, Layer]) -> Upstream:
    found, seen = Upstream(tensors), set()
    pending: list[Any] = [x.grad_fn for x in tensors]
    while pending:
        node = pending.pop(0)
        if node is None or node in seen:
            continue
        seen.add(node)
        pending += [earlier for earlier, _ in node.next_functions]
        leaf = getattr(node, "variable", None)
        if leaf is None:
            _note_operator(node, found)
        elif leaf in owners:
            found.outputs.setdefault(owners[leaf], []).append(leaf)
        else:
            found.tensors[leaf] = None
    return found


def _note_operator(node: Any, found: Upstream) -> None:
    name = node.name()
    found.has_softmax |= "Softmax" in name or name.startswith("ScaledDotProduct")
    if name.startswith("ScaledDotProduct"):
        query, value = node._saved_query, node._saved_value
        found.head_size = found.head_size or value.shape[-1]
        found.products += query[..., 0].numel() * value.shape[-2] * (query.shape[-1] + value.shape[-1])
    elif name.startswith(_PRODUCTS):
        names = ("_saved_batch1", "_saved_batch2") if name.startswith("Baddbmm") else ("_saved_self", "_saved_mat2")
        left, right = (getattr(node, saved) for saved in names)
        if left is not None and right is not None:
            found.head_size = found.head_size or right.shape[-1]
            found.products += left.numel() * right.shape[-1]
