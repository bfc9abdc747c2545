"""Finding the grid of a layer's input: its smoothing, if one pays, and its fixed range."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..config.level import InputFormat
from ..distributed import ProcessGroup
from ..errors import OBCError
from ..layers.kinds import Layer
from ..layers.state import state_of
from ..number_formats import Integers
from ..number_formats.inputs import INPUT_FORMATS, outer_scale
from ..solvers.activations import BINS, ActivationGrid, grid_from, histogram
from ..solvers.hessian import all_finite
from ..solvers.smoothing import Smoothing, per_column
from .moments import NOT_FINITE

_KEPT_VALUES = 1 << 20  # of a layer's inputs, to try grids on
_WORTH_SMOOTHING = 0.7  # smoothing takes time and not every format holds it, so it must cut the error to this share
_STRENGTHS = 1.0, 0.5  # powers of the gains. A mild smoothing widens the steps of the weights less.
_SOLVERS_SHARE = 0.5  # the solvers leave about this share of the error of rounding to nearest


class InputRounding(NamedTuple):
    grid: ActivationGrid
    squared_errors: Tensor  # the mean of each channel
    relative_loss: float  # the squared error of the average position, over its energy


class RangeObserver:
    """The observer of an input that a group of layers shares. It finds the scale, the zero point and the smoothing."""

    def __init__(self, group: list[Layer], formats: Collection[InputFormat], positions: float) -> None:
        """`positions` are about as many as all the processes will see together."""
        self._group, self._formats = group, formats
        self._share = min(1.0, _KEPT_VALUES / (group[0].channels * max(positions, 1)))
        self._counts = torch.zeros(BINS, dtype=torch.int64)
        self._kept: list[Tensor] = []
        self._extremes: list[Tensor] = []

    def add(self, x: Tensor) -> None:
        if not x.numel():
            return
        rows = self._group[0].output_rows(x)
        extremes = torch.stack([rows.amin(0), rows.amax(0)]).float().cpu()
        if not all_finite(extremes):
            raise OBCError(NOT_FINITE)
        chosen = torch.randperm(len(rows), generator=torch.Generator().manual_seed(len(rows)))
        self._kept.append(rows[chosen[: math.ceil(self._share * len(rows))].to(rows.device)].float().cpu())
        self._extremes.append(extremes)
        if any(format.scheme == "static" for format in self._formats):
            self._counts += histogram(x)

    def finish(self, processes: ProcessGroup) -> dict[InputFormat, InputRounding]:
        blank = torch.zeros(1, self._group[0].channels)
        rows, extremes = (
            torch.cat([x for own in processes.gather(parts) for x in own] or [blank])
            for parts in (self._kept, self._extremes)
        )
        weights = torch.cat([layer.matrix().float().cpu() for layer in self._group], 1)
        sample = _Sample(self._group[0], weights, rows, torch.stack([extremes.amin(0), extremes.amax(0)]))
        counts = processes.sum(self._counts)
        return {format: sample.rounding(format, counts) for format in self._formats}


@dataclass(frozen=True)
class _Sample:
    """A sample of the input's tokens or pixels.

    Errors are relative to each one's own size, so that outliers do not decide.
    """

    layer: Layer
    weights: Tensor  # of the whole group
    rows: Tensor  # [positions, channels]
    extremes: Tensor  # [2, channels], of all the positions

    def rounding(self, format: InputFormat, counts: Tensor) -> InputRounding:
        if format.scheme in INPUT_FORMATS:
            outer = outer_scale(float(self.extremes.abs().max()))
            return self._tried(ActivationGrid(format.bits, outer, 0, per_token=True, format=format.scheme))
        state = state_of(self.layer)
        taken_up = state.header.smoothing if state and not format.weight_bits else None  # by codes that may stay
        if format.scheme == "static" and not taken_up:
            return self._tried(grid_from(counts, format.bits, self.layer.parameter.dtype))
        plain = self._tried(self._grid(format, taken_up))
        if not format.weight_bits or len(self.layer.arguments) > 1:
            return plain

        def loss(rounding: InputRounding) -> float:
            return rounding.relative_loss + self._loss_of_weights(rounding.grid, format.weight_bits or 0)

        best = min((self._tried(self._grid(format, smoothing)) for smoothing in self._smoothings()), key=loss)
        return best if loss(best) < _WORTH_SMOOTHING * loss(plain) else plain

    def _smoothings(self) -> list[Smoothing]:
        """Inputs that are mostly zeros may be better off with their means, and a convolution's have to keep them."""
        means, axes = self.rows.mean(0), self.layer.trailing_axes
        centres = [torch.zeros_like(means)] + [means] * (not axes)
        norms = self._energies.sqrt()
        reaches = [(self.extremes - centre).abs().amax(0) for centre in centres]
        return [
            Smoothing.balancing(reach**strength, norms**strength, centre, axes)
            for reach, centre in zip(reaches, centres, strict=True)
            for strength in _STRENGTHS
        ]

    def _grid(self, format: InputFormat, smoothing: Smoothing | None) -> ActivationGrid:
        values = torch.cat([self.rows, self.extremes])
        values = _for_rows(smoothing).apply(values) if smoothing else values
        grid = grid_from(histogram(values), format.bits, self.layer.parameter.dtype)
        return replace(grid, per_token=format.scheme == "dynamic", smoothing=smoothing)

    def _tried(self, grid: ActivationGrid) -> InputRounding:
        errors = (replace(grid, smoothing=grid.smoothing and _for_rows(grid.smoothing))(self.rows) - self.rows).square()
        return InputRounding(grid, errors.mean(0), self._relative(errors @ self._energies))

    def _loss_of_weights(self, grid: ActivationGrid, bits: int) -> float:
        """A rounded weight is off by a twelfth of a step squared. Smoothing changes both the steps and the inputs."""
        channels, shape = self.layer.channels, self.layer.shape
        gains = grid.smoothing.gains if grid.smoothing else torch.ones(channels)
        steps = Integers(bits, True).range_grid(self.weights / per_column(gains, shape), torch.float32).scale
        by_group = steps.square().sum((1, 2)) / 12 * shape[0] * shape[2] / channels
        by_channel = by_group.repeat_interleave(channels // shape[0]) * gains.square()
        return _SOLVERS_SHARE * self._relative((self.rows - self.rows.mean(0)).square() @ by_channel)

    @cached_property
    def _energies(self) -> Tensor:
        """The sum of the squared weights that read each channel."""
        by_column, channels = self.weights.square().sum(1), self.layer.channels
        if not self.layer.trailing_axes:
            return by_column.sum(0)
        return by_column.view(len(by_column), -1, channels // len(by_column)).sum(1).flatten()

    def _relative(self, errors: Tensor) -> float:
        """Return the mean of each position's error over its size. An almost empty one is taken to be fuller."""
        sizes = self.rows.square() @ self._energies
        least = 0.1 * float(sizes.median() or sizes.mean())
        return float((errors / sizes.clamp(min=least)).nan_to_num(0, 0).mean())


def _for_rows(smoothing: Smoothing) -> Smoothing:
    return replace(smoothing, trailing_axes=0)
