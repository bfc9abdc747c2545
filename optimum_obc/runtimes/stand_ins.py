"""Stand-ins: layers at a level, made without solving them. They compute poorly, but take as long as the real ones."""

from dataclasses import replace

import torch
from torch import nn

from ..config.level import Level
from ..distributed import SINGLE_PROCESS
from ..layers.calls import twin_of
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..layers.state import header_for, install
from ..number_formats.inputs import INPUT_FORMATS, outer_scale
from ..solvers.activations import ActivationGrid
from ..solvers.matrix import CompressedMatrix
from ..solvers.patterns import project
from ..solvers.scales import range_grid
from ..solvers.smoothing import Smoothing
from ..storage.packed import Header, pack

_INPUT_RANGE = 16.0  # any will do, since a stand-in is only timed


def stand_in(layer: Layer, level: Level) -> tuple[CompressedMatrix, Header]:
    """Prune by magnitude, and round to the nearest code."""
    weight = layer.matrix().float().cpu()
    mask = project(weight.square().mT, level, SINGLE_PROCESS).mT.contiguous() if level.sparsity else weight != 0
    matrix = CompressedMatrix(mask, weight * mask)
    if level.format:
        grid = range_grid(matrix.entries, level.format, layer.parameter.dtype)
        matrix = CompressedMatrix(mask, grid.encode(matrix.entries), grid)
    return matrix, replace(header_for(layer, level), activation=_input_grid(layer, level))


def _input_grid(layer: Layer, level: Level) -> ActivationGrid | None:
    """Return an input grid for timing. It is smoothed wherever the level allows, as most layers of a real model are."""
    if not level.input_format:
        return None
    bits, scheme, weight_bits = level.input_format
    if scheme in INPUT_FORMATS:
        return ActivationGrid(bits, outer_scale(_INPUT_RANGE), 0, per_token=True, format=scheme)
    smoothing = None
    if weight_bits and len(layer.arguments) == 1:
        smoothing = Smoothing(torch.full((layer.channels,), 0.5), torch.zeros(layer.channels), layer.trailing_axes)
    return ActivationGrid(bits, _INPUT_RANGE / 2**bits, 2 ** (bits - 1), scheme == "dynamic", smoothing)


def install_stand_in(layer: Layer, level: Level, edits: EditLog) -> None:
    if not level.is_dense and layer.parameter.numel():
        install(layer, pack(*stand_in(layer, level)), edits)


def stand_in_module(layer: Layer, level: Level) -> nn.Module:
    """Return a float32 copy of the layer's module, at this level."""
    module = twin_of(layer.module).float()
    install_stand_in(replace(layer, module=module), level, EditLog())
    return module
