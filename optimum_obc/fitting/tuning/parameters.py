"""What global reconstruction may move. Each is a start plus an offset, in units that suit one learning rate."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ...layers import slots
from ...layers.edits import EditLog
from ...layers.kinds import Layer, joined
from ...layers.state import State, install, matrix_of
from ...solvers.matrix import CompressedMatrix
from ...storage.packed import pack

# What a step of Adam on one sample may change at most, at the peak of the schedule.
FLOAT_RATE = 0.002  # of the root mean square of a row's kept weights
SCALE_RATE = 0.0007  # of a scale
VECTOR_RATE = 0.0005  # of the root mean square of a bias or a norm's weight
# The same for a code, but for all the steps together. A code then moves only if its gradient keeps
# one sign most of the time. Codes that flip more freely undo the solver's work.
CODE_REACH = 1.6


class Vector:
    """A bias, or a parameter of a norm."""

    def __init__(self, path: str, module: nn.Module, name: str) -> None:
        self.key, self._module, self._name = joined(path, name), module, name
        self._start = slots.read(module, name)
        self._unit = VECTOR_RATE * max(0.1, float(self._start.float().square().mean().sqrt()))
        self.offsets = [torch.zeros_like(self._start, dtype=torch.float32, requires_grad=True)]

    def value(self) -> Tensor:
        return (self._start + self._unit * self.offsets[0]).to(self._start.dtype)

    def commit(self, edits: EditLog) -> None:
        edits.set(self._module, self._name, self.value())


class Matrix:
    """A compressed weight. Codes are rounded from latent floats, and gradients pass straight through."""

    def __init__(self, path: str, layer: Layer, state: State, code_rate: float) -> None:
        self.key, self._layer, self._header = joined(path, layer.attribute), layer, state.header
        self._code_rate = code_rate
        self._start = start = matrix_of(layer, state).map(lambda tensor: tensor.to(layer.parameter.device))
        self._is_fixed = bool(start.grid) and not state.header.has_plain_levels  # its codes have no gradient
        if start.grid:
            if state.header.sparsity and not state.header.mask_run:  # too few zeros for a mask to be stored
                self._start = replace(start, mask=start.weight != 0)
            shapes = [] if self._is_fixed else [start.mask, start.grid.scale]
        else:
            kept = start.mask.sum(-1, keepdim=True).clamp(min=1)
            self._unit = FLOAT_RATE * (start.entries.float().square().sum(-1, keepdim=True) / kept).sqrt()
            shapes = [start.mask]
        self.offsets = [torch.zeros_like(like, dtype=torch.float32, requires_grad=True) for like in shapes]

    def value(self) -> Tensor:
        weight = self._header.weight_from(self._matrix().weight)
        return self._layer.from_matrix(weight).to(self._layer.parameter.dtype)

    def commit(self, edits: EditLog) -> None:
        matrix = self._matrix().map(Tensor.detach)
        if matrix.grid:
            matrix = CompressedMatrix(
                matrix.mask, matrix.entries.byte(), matrix.grid.rescaled(matrix.grid.scale, self._header.dtype)
            )
        install(self._layer, pack(matrix, self._header), edits)

    def _matrix(self) -> CompressedMatrix:
        start = self._start
        if self._is_fixed:
            return start
        if not start.grid:
            return replace(start, entries=(start.entries + self._unit * self.offsets[0]) * start.mask)
        latent = start.entries + self._code_rate * self.offsets[0] * start.mask
        lowest, highest = start.grid.format.limits(latent.new_zeros(()))
        codes = latent.detach().round().clamp_(lowest, highest) + (latent - latent.detach())
        scale = start.grid.scale * (SCALE_RATE * self.offsets[1]).exp()
        return CompressedMatrix(start.mask, codes, replace(start.grid, scale=scale))
