"""What a compressed module remembers: its codes, and the grid of its input.

The module keeps ordinary float weights, so it runs anywhere. The state lives on the module, so it
survives `copy.deepcopy` and does not depend on the module's name.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..errors import OBCError
from ..solvers.activations import ActivationGrid
from ..solvers.matrix import CompressedMatrix
from ..storage.packed import Header, pack, read_header, unpack
from .calls import locate, open_attention
from .edits import EditLog
from .kinds import Layer, all_layers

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
        edits.on_rollback(module.register_forward_pre_hook(_quantize_inputs, prepend=True, with_kwargs=True).remove)


def compressed_layers(model: nn.Module) -> dict[Layer, State]:
    return {layer: state for layer in all_layers(model) if (state := state_of(layer))}


def install(layer: Layer, packed: Tensor, edits: EditLog) -> None:
    """Give a layer the weights and the input grid in a packed matrix."""
    header = read_header(packed)
    weight = unpack(packed, layer.shape).weight.to(header.dtype)
    edits.set(layer.module, layer.attribute, layer.from_matrix(weight))
    set_state(layer, State(header, packed if header.bits else None, layer.arguments), edits)


def mark_as_floats(layer: Layer, activation: ActivationGrid | None, edits: EditLog) -> None:
    """Note that a layer is compressed, when its codes are not to be had."""
    kept = int(layer.matrix().count_nonzero())
    header = Header(layer.shape, layer.parameter.dtype, kept, activation=activation).smallest(1)
    set_state(layer, State(header, None, layer.arguments), edits)


def connect(model: nn.Module, edits: EditLog) -> None:
    """Make attention modules call their output projections, where those round their inputs."""
    for module in model.modules():
        if isinstance(module, nn.MultiheadAttention) and module.out_proj._forward_pre_hooks:
            open_attention(module, edits)


def matrix_of(layer: Layer, state: State) -> CompressedMatrix:
    weight = layer.matrix().cpu()
    if state.codes is None:
        return CompressedMatrix(weight != 0, weight)
    matrix = unpack(state.codes, layer.shape)
    if not torch.equal(matrix.weight.to(state.header.dtype).to(weight.dtype), weight):
        raise OBCError(
            f"The weights of {layer.name} have changed since they were quantized, so their codes are out of date. "
            'Compress the model again, or save it with format="dense".'
        )
    return matrix


def packed_form(layer: Layer, state: State) -> Tensor:
    matrix = matrix_of(layer, state)
    if state.codes is not None:
        return state.codes
    return pack(matrix, replace(state.header, shape=layer.shape, dtype=matrix.entries.dtype))


def _quantize_inputs(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    values: dict[Any, Any] = dict(enumerate(args)) | kwargs
    for state in vars(module).get(_STATE, {}).values():
        if state and state.header.activation:
            places = [locate(module, position, args) for position in state.arguments]
            rounded = {id(values[place]): state.header.activation(values[place]) for place in places}
            values.update({place: rounded[id(values[place])] for place in places})
    return tuple(values[index] for index in range(len(args))), {key: values[key] for key in kwargs}
