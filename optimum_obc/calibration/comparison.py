"""Adding one call of a layer to its statistics: its inputs, and their drift from the dense model's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..batches.batch import Batch
from ..layers.kinds import ALL_GROUPS, Convolution, Layer
from ..solvers.activations import ActivationGrid
from .moments import Moments

# Times the median energy is added to each position's, so that no weight exceeds some hundred times the usual.
_LEAST_ENERGY = 0.003


class LayerCall(NamedTuple):
    inputs: list[Tensor]
    result: Tensor | None = None  # if that is watched: its output, with its skip if it has one. [positions, channels]
    weights: Tensor | None = None  # how much each of those positions matters, if they differ

    @property
    def shapes(self) -> list[torch.Size]:
        """What must be the same in two models, for their calls to be compared."""
        return [x.shape for x in (self.inputs if self.result is None else [self.result])]


@dataclass(frozen=True)
class Comparison:
    layer: Layer  # which stands for all that share its input
    grid: ActivationGrid | None  # of that input
    projection: Tensor | None  # their weights, if drifts are taken at the outputs
    repairs: bool  # whether the layer also makes up for the drift of its skip connection
    coherence: float = 1.0  # a convolution's patches get 1 / coherence of the weight, and each image's mean the rest

    @property
    def drift_size(self) -> int:
        return self.layer.shape[2] if self.projection is None else self.projection.shape[1]

    def add(self, moments: Moments, call: LayerCall, dense: LayerCall | None, weights: Tensor | None = None) -> None:
        """`weights` are those of the call's positions."""
        inputs = [self.grid(x) for x in call.inputs] if self.grid else call.inputs
        precise = torch.promote_types(inputs[0].dtype, torch.float32)
        summed, drifted = None, None
        if dense and dense.result is not None and call.result is not None:
            # The layer has yet to be solved, so the results differ by all the drift but that from rounding its input.
            summed = (dense.result.to(precise) - call.result)[None]
            drifted = call.inputs if self.grid else None
            weights = dense.weights if weights is None else weights
        elif dense:
            drifted = dense.inputs
        differences = [x.to(precise) - mine for x, mine in zip(drifted, inputs, strict=True)] if drifted else None
        if self.coherence > 1:
            count = round(self.layer.positions(inputs))
            weights = inputs[0].new_full((count,), 1 / self.coherence, dtype=precise)
            self._add_means(moments, inputs[0].to(precise), differences, summed)

        start, drifts = 0, differences and self.layer.patches(differences)
        for groups, patch in self.layer.patches(inputs):
            rows = slice(start, start + patch.shape[1])
            start = rows.stop
            of_inputs = next(drifts)[1] if drifts else None
            drift = self._drift(groups, of_inputs, None if summed is None else summed[:, rows])
            moments.add(groups, patch, drift, None if weights is None else weights[rows])

    def _add_means(self, moments: Moments, x: Tensor, differences: list[Tensor] | None, summed: Tensor | None) -> None:
        """Pooling averages noise away, but keeps an error that is the same all over an image. So that counts more."""
        assert isinstance(self.layer, Convolution)
        means = self.layer.mean_patches(x)
        images = means.shape[1]
        of_inputs = self.layer.mean_patches(differences[0]) if differences else None
        of_results = None if summed is None else summed.unflatten(1, (images, -1)).mean(2)
        weights = x.new_full((images,), (1 - 1 / self.coherence) * self.layer.positions([x]) / images)
        moments.add(ALL_GROUPS, means, self._drift(ALL_GROUPS, of_inputs, of_results), weights)

    def _drift(self, groups: slice, of_inputs: Tensor | None, of_results: Tensor | None) -> Tensor | None:
        if of_inputs is None:
            return of_results
        if self.projection is not None:
            of_inputs = of_inputs.to(self.projection.device) @ self.projection[groups].mT.to(of_inputs.dtype)
        return of_inputs if of_results is None else of_inputs + of_results.to(of_inputs.device)


def unpadded(batch: Batch, layer: Layer, x: Tensor) -> Tensor:
    """Drop the padding from a layer's input or output. A convolution needs it, since its positions have neighbours."""
    return x if isinstance(layer, Convolution) else batch.real(x)


def importance(stream: Tensor, read: Sequence[int], batch: Batch) -> Tensor:
    """Return a weight for each real position of a residual stream, with a mean of 1.

    Without weights, a repair suits the many positions with large values. A faint one, such as a ViT's class token,
    would get their correction too, which can be several times its own size. So a position weighs the inverse of its
    energy, as it does in the next norm. And those that the head has `read` count for as much as all the others.
    """
    energies = stream.float().div(stream.abs().max().clamp(min=1e-30)).square_().sum(-1, keepdim=True)
    weights = 1 / (energies + _LEAST_ENERGY * batch.real(energies).median() + 1e-30)
    if read and stream.ndim == 3 and len(read) < stream.shape[1]:
        weights[:, list(read)] *= max(1, stream.shape[1] / len(read) - 1)
    weights = batch.real(weights).flatten()
    return weights / weights.mean()
