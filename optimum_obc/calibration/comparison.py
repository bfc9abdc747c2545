"""Adding one call of a layer to its statistics: its inputs, and their drift from the dense model's."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..layers.kinds import Layer
from ..solvers.activations import ActivationGrid
from .moments import Moments


class LayerCall(NamedTuple):
    inputs: list[Tensor]
    residual_sum: Tensor | None = None  # the layer's output plus the skip connection, if that is watched

    @property
    def shapes(self) -> list[torch.Size]:
        return [x.shape for x in self.inputs]


@dataclass(frozen=True)
class Comparison:
    layer: Layer  # which stands for all that share its input
    grid: ActivationGrid | None  # of that input
    projection: Tensor | None  # their weights, if drifts are taken at the outputs
    repairs: bool  # whether the layer also makes up for the drift of its skip connection

    @property
    def drift_size(self) -> int:
        return self.layer.shape[2] if self.projection is None else self.projection.shape[1]

    def add(self, moments: Moments, call: LayerCall, dense: LayerCall | None) -> None:
        inputs = [self.grid(x) for x in call.inputs] if self.grid else call.inputs
        precise = torch.promote_types(inputs[0].dtype, torch.float32)
        summed, drifted = None, None
        if dense and dense.residual_sum is not None and call.residual_sum is not None:
            # The layer is still dense, so the sums differ by all the drift but that from rounding its input.
            summed = self.layer.output_rows(dense.residual_sum.to(precise) - call.residual_sum)[None]
            drifted = call.inputs if self.grid else None
        elif dense:
            drifted = dense.inputs
        drifts = drifted and self.layer.patches([x.to(precise) - mine for x, mine in zip(drifted, inputs, strict=True)])

        start = 0
        for groups, patch in self.layer.patches(inputs):
            rows = slice(start, start + patch.shape[1])
            start = rows.stop
            drift = next(drifts)[1] if drifts else None
            if drift is not None and self.projection is not None:
                drift = drift.to(self.projection.device) @ self.projection[groups].mT.to(precise)
            if summed is not None:
                drift = summed[:, rows] if drift is None else drift + summed[:, rows].to(drift.device)
            moments.add(groups, patch, drift)
