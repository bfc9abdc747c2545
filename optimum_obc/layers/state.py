"""What a compressed module remembers: its codes, and the grid of its input.

The module keeps ordinary float weights, so it runs anywhere. The state lives on the module, so it
survives `copy.deepcopy` and does not depend on the module's name.
"""

from collections.abc import Container
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..config.level import Level
from ..errors import OBCError
from ..solvers.activations import ActivationGrid
from ..solvers.matrix import CompressedMatrix
from ..storage.packed import Header, checked_header, pack, read_header, unpack
from .calls import locate, open_attention
from .edits import EditLog
from .kinds import EmbeddingTable, Experts, Layer, all_layers
from .zeros import keep_zeros

_STATE = "_obc"


class State(NamedTuple):
    header: Header
    codes: Tensor | None  # the packed matrix, if it is quantized
    arguments: tuple[int, ...]


def state_of(layer: Layer) -> State | None:
    state: State | None = vars(layer.module).get(_STATE, {}).get(layer.attribute)
    return state


def set_state(layer: Layer, state: State | None, edits: EditLog) -> None:
    module = layer.module
    edits.set(module, _STATE, {**vars(module).get(_STATE, {}), layer.attribute: state})
    if state and state.header.activation and _quantize_inputs not in module._forward_pre_hooks.values():
        edits.on_rollback(module.register_forward_pre_hook(_quantize_inputs, with_kwargs=True).remove)


def remove_rounding_hook(module: nn.Module) -> None:
    for key in [key for key, hook in module._forward_pre_hooks.items() if hook is _quantize_inputs]:
        del module._forward_pre_hooks[key], module._forward_pre_hooks_with_kwargs[key]


def compressed_layers(model: nn.Module) -> dict[Layer, State]:
    return {layer: state for layer in all_layers(model) if (state := state_of(layer)) and not is_resized(layer)}


def is_resized(layer: Layer) -> bool:
    """Return whether a rounded table has gained or lost rows since, as by `resize_token_embeddings`."""
    state = state_of(layer)
    return isinstance(layer, EmbeddingTable) and state is not None and state.header.shape != layer.shape


def install(layer: Layer, packed: Tensor, edits: EditLog) -> None:
    """Give a layer the weights and the input grid in a packed matrix."""
    header = read_header(packed)
    if isinstance(layer, Experts):
        layer.set_transposed(header.transposed, edits)
    weight = header.weight_from(unpack(packed, layer.shape).weight).to(header.dtype)
    edits.set(layer.module, layer.attribute, layer.from_matrix(weight))
    set_state(layer, State(header, edits.kept(packed) if header.bits else None, layer.arguments), edits)


def install_bytes(layer: Layer, packed: Tensor, edits: EditLog) -> None:
    """Give a layer a packed matrix without unpacking it. It cannot run until it is frozen."""
    set_state(layer, State(checked_header(packed, layer.shape), packed, layer.arguments), edits)


def header_for(layer: Layer, level: Level) -> Header:
    """Return the header of this layer at a level. `pack` fills in how many weights are kept."""
    return replace(Header.of(layer.shape, layer.parameter.dtype, level, 0), transposed=layer.is_transposed)


def mark_as_floats(layer: Layer, level: Level, activation: ActivationGrid | None, edits: EditLog) -> None:
    """Note that a layer is compressed, when its codes are not to be had. `level` is its pattern of zeros."""
    matrix = layer.matrix()
    header = replace(header_for(layer, level), kept=int(matrix.count_nonzero()), activation=activation).smallest(1)
    state = State(header, None, layer.arguments)
    set_state(layer, state._replace(header=current_header(state, matrix)), edits)


def connect(model: nn.Module, edits: EditLog, pruned: Container[str] | None = None) -> None:
    """Make the model run and train as its layers' states say. `pruned` names the layers whose zeros are no chance."""
    for module in model.modules():
        if isinstance(module, nn.MultiheadAttention) and module.out_proj._forward_pre_hooks:
            open_attention(module, edits)
    for layer, state in compressed_layers(model).items():
        if state.header.sparsity and not isinstance(layer, EmbeddingTable) and (pruned is None or layer.name in pruned):
            keep_zeros(layer.module, layer.attribute, edits)


def current_header(state: State, weight: Tensor) -> Header:
    """Describe the layer's weight as it is now. Training takes it off its grid, and may fill in its zeros."""
    header, weight = state.header, weight.detach().cpu()
    if state.codes is not None and _decodes_to(unpack(state.codes, header.shape), header, weight):
        return header
    kept = weight != 0
    floats = replace(header, kept=int(kept.count_nonzero()), bits=None, symmetric=False, group_size=None)
    floats = replace(floats, number_format=None, signed=False)
    if header.n_of_m and int(kept.unflatten(2, (-1, header.n_of_m[1])).sum(3).max()) > header.n_of_m[0]:
        floats = replace(floats, n_of_m=None)
    if floats.kept > header.kept:
        floats = replace(floats, block_size=1)
    return floats


def _decodes_to(matrix: CompressedMatrix, header: Header, weight: Tensor) -> bool:
    return torch.equal(header.weight_from(matrix.weight).to(header.dtype).to(weight.dtype), weight)


def matrix_of(layer: Layer, state: State) -> CompressedMatrix:
    weight = layer.matrix().cpu()
    if state.codes is None:
        return CompressedMatrix(weight != 0, weight)
    matrix = unpack(state.codes, layer.shape)
    if not _decodes_to(matrix, state.header, weight):
        raise OBCError(
            f"The weights of {layer.name} have changed since they were quantized, so their codes are out of date. "
            'Compress the model again, or save it with format="dense".'
        )
    return matrix


def packed_form(layer: Layer, state: State) -> Tensor:
    matrix = matrix_of(layer, state)
    if state.codes is not None:
        return state.codes
    return pack(matrix, replace(current_header(state, matrix.entries), shape=layer.shape, dtype=matrix.entries.dtype))


def _quantize_inputs(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    values: dict[Any, Any] = dict(enumerate(args)) | kwargs
    for state in vars(module).get(_STATE, {}).values():
        if state and state.header.activation:
            places = [locate(module, position, args) for position in state.arguments]
            rounded = {id(values[place]): state.header.activation(values[place]) for place in places}
            values.update({place: rounded[id(values[place])] for place in places})
    return tuple(values[index] for index in range(len(args))), {key: values[key] for key in kwargs}
