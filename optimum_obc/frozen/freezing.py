"""`freeze` and `warm_up`, and thawing a copy of a frozen model in order to save it."""

from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..errors import OBCError, listed, warn
from ..layers.edits import EditLog
from ..layers.kinds import Convolution, EmbeddingTable, Layer, all_layers, has_own_forward
from ..layers.slots import offloading_hook
from ..layers.state import (
    State,
    compressed_layers,
    current_header,
    install,
    matrix_of,
    remove_rounding_hook,
    set_state,
    state_of,
)
from ..layers.wrappers import check_has_no_adapters
from ..layers.zeros import release_zeros
from ..storage.packed import Header, unpack
from .attention import speed_up_attention, warm_up_attention
from .banning import speed_up_bans
from .blocks import blocks_of, plan_blocks
from .deferring import enclose, is_before_norm
from .faster import restore_classes
from .image_tapes import tape_networks
from .kernels.finishing import finish, fold_batch_norm, normalize
from .kernels.sequence import combine, run_all
from .kernels.team import release_threads
from .layouts import lay_out
from .modules import Frozen, FrozenConvolution, FrozenEmbedding, FrozenLinear
from .self_changing import check_leaves_its_weights_alone
from .skipping import requested_mask_places, skip_proven_padding
from .weight import PackedWeight

loading_frozen = ContextVar("loading_frozen", default=False)  # tells the quantizer to leave the floats out
Model = TypeVar("Model", bound=nn.Module)


def freeze(model: Model, skip_padding: bool | None = None) -> Model:
    """Make each compressed layer keep its weight packed and compute from it, in place, and return the model.

    It then takes less memory, and is faster where a kernel gains from the compression. It is for inference only.
    A text encoder skips its padding where that provably changes no output. With `skip_padding=True` it always does, and
    its outputs are then right only where its attention mask is set. With `False` it never does.
    """
    if not isinstance(model, nn.Module):
        raise OBCError(f"freeze takes a compressed model, not {type(model).__name__}. Pass compressor.model.")
    states = compressed_layers(model)
    if not states and not is_frozen(model) and not any("_obc_history" in vars(module) for module in model.modules()):
        raise OBCError("The model has not been compressed, so there is nothing to freeze. Call compress first.")
    check_has_no_adapters(model)
    if any(offloading_hook(layer.module, layer.attribute) for layer in states):
        raise OBCError("A model that accelerate has offloaded cannot be frozen. Load it with frozen=True alone.")

    chosen = {layer: state for layer, state in states.items() if state.header.bits or state.header.sparsity}
    check_leaves_its_weights_alone(model, {layer.module for layer in chosen if can_freeze(layer)})
    unfit = [layer.name for layer in chosen if not can_freeze(layer)]
    if unfit:
        warn(f"These layers are used in ways that need floats, and are not frozen: {listed(unfit)}.")
    packed = {x.parameter: _packed(x, state) for x, state in chosen.items() if can_freeze(x)}
    for layer in all_layers(model):  # a head that is tied to an embedding shares its packed weight
        if layer.parameter in packed and can_freeze(layer):
            _swap(layer, packed[layer.parameter])
    for parent in model.modules():
        for child in parent.children():
            if isinstance(child, FrozenConvolution):
                child.defers = is_before_norm(parent, child)
    enclose(model)
    speed_up_attention(filter(is_frozen, model.modules()), EditLog())
    restore_classes(model.eval())
    if blocks := blocks_of(model) if is_frozen(model) else []:
        plan_blocks(blocks, requested_mask_places(model) if skip_padding else {})
        if skip_padding is None:
            skip_proven_padding(model)
        speed_up_bans(model)
    tape_networks(model)
    release_threads()
    return model


def warm_up(model: Model) -> Model:
    """Get every kernel ready that a frozen model can need, whatever its inputs, and return the model."""
    if not (isinstance(model, nn.Module) and is_frozen(model)):
        raise OBCError("warm_up takes a frozen model. Load it with frozen=True, or call freeze first.")
    with torch.no_grad():
        for module in model.modules():
            if isinstance(module, Frozen) and module.weight.is_cpu:
                module.packed.warm_up(module.kind)
        warm_up_attention(model)
        for kernel in (finish, fold_batch_norm, normalize, combine, run_all):
            kernel.prepare()
    release_threads()
    return model


def is_frozen(model: nn.Module) -> bool:
    return any(isinstance(module, Frozen) for module in model.modules())


def will_freeze(layer: Layer, header: Header) -> bool:
    return bool(header.bits or header.sparsity) and can_freeze(layer)


def can_freeze(layer: Layer) -> bool:
    is_inside_attention = isinstance(layer.module, nn.modules.linear.NonDynamicallyQuantizableLinear)
    return layer.attribute == "weight" and not is_inside_attention


def _packed(layer: Layer, state: State) -> PackedWeight:
    if state.codes is not None and not any(layer.parameter.stride()):  # the loader has left the floats out
        matrix, header = unpack(state.codes, layer.shape), state.header
    else:
        matrix = matrix_of(layer, state)
        header = state.header if matrix.grid else current_header(state, matrix.entries)
    return lay_out(matrix, header, type(layer)).to(layer.parameter.device)


def _swap(layer: Layer, packed: PackedWeight) -> None:
    """Change the module's class in place, so that its hooks and its other parameters stay."""
    module, weight = layer.module, layer.parameter
    original: Any = type(module)
    keeps_forward = has_own_forward(module)
    release_zeros(module)
    if not keeps_forward:  # a frozen class rounds its inputs itself
        remove_rounding_hook(module)
        set_state(layer, None, EditLog())
    elif state := state_of(layer):
        set_state(layer, state._replace(codes=None), EditLog())
    kinds = {Convolution: FrozenConvolution, EmbeddingTable: FrozenEmbedding}
    del module._parameters["weight"]
    module.__class__ = _frozen_subclass(original) if keeps_forward else kinds.get(type(layer), FrozenLinear)
    vars(module).update(kind=type(layer), original=original, weight_shape=weight.shape)
    module.register_buffer("_dtype", weight.new_empty(0), persistent=False)  # follows the model's casts and moves
    module.add_module("packed", packed)


@cache
def _frozen_subclass(original: Any) -> type[nn.Module]:
    def reduce(self: nn.Module, _: int) -> tuple[Any, ...]:
        return _new_frozen, (original,), vars(self)

    members = {"forward": original.forward, "__reduce_ex__": reduce}
    return type(f"Frozen{original.__name__}", (Frozen, original), members)


def _new_frozen(original: Any) -> nn.Module:
    return object.__new__(_frozen_subclass(original))


def thaw(model: nn.Module) -> None:
    """Give frozen layers their classes and their floats back, so that any format can be written."""
    restore_classes(model)
    weights: dict[PackedWeight, nn.Parameter] = {}
    for module in [module for module in model.modules() if isinstance(module, Frozen)]:
        packed, layer, is_first = module.packed, module.kind("", module), module.packed not in weights
        blank: Tensor = module.get_buffer("_dtype").new_empty(()).expand(module.weight_shape)
        weight = weights.setdefault(packed, nn.Parameter(blank, requires_grad=False))
        vars(module).update(_parameters={"weight": weight, **module._parameters}, _modules={})
        module.__class__ = module.original  # type: ignore[assignment]
        if is_first:
            with torch.no_grad():
                install(layer, packed.packed_bytes(), EditLog())
