"""Getting at the inputs of a layer while the model runs."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..precision import full_precision
from .edits import EditLog
from .experts import tapped_experts, use_plain_products
from .kinds import Experts, Layer
from .wrappers import leave_inference_mode, uncompiled

Module = TypeVar("Module", bound=nn.Module)


def locate(module: nn.Module, position: int, args: tuple[Any, ...]) -> int | str:
    """Return where an argument is: its index in `args`, or its keyword."""
    return position if position < len(args) else list(inspect.signature(type(module).forward).parameters)[position + 1]


def inputs_of(layer: Layer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
    places = (locate(layer.module, position, args) for position in layer.arguments)
    return [args[place] if isinstance(place, int) else kwargs[place] for place in places]


@contextmanager
def tapped(layers: Iterable[Layer], see: Callable[[Layer, list[Tensor]], None]) -> Iterator[None]:
    """Show each layer's inputs to `see`, just before the layer runs."""

    def hook(layer: Layer, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        see(layer, inputs_of(layer, args, kwargs))

    layers = list(layers)
    with ExitStack() as stack:
        stack.enter_context(tapped_experts([layer for layer in layers if isinstance(layer, Experts)], see))
        for layer in layers:
            if not isinstance(layer, Experts):
                stack.enter_context(layer.module.register_forward_pre_hook(partial(hook, layer), with_kwargs=True))
        yield


def twin_of(model: Module) -> Module:
    """Return a copy that shares the model's weights. An edit never writes into a weight, so each stays as it is."""
    weights = (x for x in model.parameters() if not nn.parameter.is_lazy(x))
    shared = {id(weight): nn.Parameter(weight.detach(), weight.requires_grad) for weight in weights}
    return copy.deepcopy(model, shared)


@contextmanager
def on_the_host(model: nn.Module) -> Iterator[None]:
    """Point the model at copies of its tensors on the CPU. Nothing is allocated on a GPU, or freed there."""
    away = {x: x.data for x in (*model.parameters(), *model.buffers()) if not (x.is_cpu or x.is_meta)}
    try:
        for tensor, data in away.items():
            tensor.data = data.cpu()
        yield
    finally:
        for tensor, data in away.items():
            tensor.data = data


def open_attention(module: nn.Module, edits: EditLog) -> None:
    """Make an `nn.MultiheadAttention` call its output projection, so that hooks on that fire."""
    if isinstance(module, nn.MultiheadAttention) and "forward" not in vars(module):
        edits.set(module, "forward", partial(_attend_then_project, module))


def _attend_then_project(attention: nn.MultiheadAttention, *args: Any, **kwargs: Any) -> Any:
    weight = attention.out_proj.weight
    identity = torch.eye(len(weight), dtype=weight.dtype, device=weight.device)
    twin = copy.copy(attention)
    vars(twin)["out_proj"] = SimpleNamespace(weight=identity, bias=weight.new_zeros(len(weight)))
    heads, attention_weights = type(attention).forward(twin, *args, **kwargs)
    return attention.out_proj(heads), attention_weights


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Run in evaluation mode without gradients, then give each module its own mode back."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with torch.no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def observable(model: nn.Module) -> Iterator[EditLog]:
    """Run in evaluation mode and full precision, without gradients, compiled code or fused paths that skip hooks.

    It yields the edits that this takes.
    """
    with ExitStack() as stack, torch.inference_mode(False), uncompiled(model), evaluating(model), full_precision():
        edits = EditLog()
        stack.callback(edits.rollback)
        stack.callback(torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled())
        torch.backends.mha.set_fastpath_enabled(False)
        if "torch._dynamo" in sys.modules:  # or nothing can have been compiled
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        leave_inference_mode(model)
        for module in model.modules():
            open_attention(module, edits)
            use_plain_products(module, edits)
        yield edits
