"""From what calibration found to the problem that a solver is given, and from its solution back to the layer."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..calibration.inputs import ObservedInputs
from ..calibration.moments import Statistics
from ..calibration.survey import LayerUsage
from ..config.level import Level
from ..distributed import ProcessGroup
from ..layers import slots
from ..layers.kinds import ALL_GROUPS, Convolution, Layer
from ..solvers.hessian import Curvature, Spectrum, invert
from ..solvers.matrix import CompressedMatrix
from ..solvers.problem import Problem
from ..solvers.smoothing import per_column
from .shrinkage import Shrinkage, of_deviation, of_slope

OUTPUT_DAMPING, OUTPUT_FLOOR = 0.02, 0.002  # shares of each diagonal entry of `G`, and of their mean
_ENOUGH_SAMPLES = 200  # below it both shares grow, since the positions of one sample tell much the same
_MOST_SCARCITY = 25
# A Hessian from few positions is damped by its size over those, up to these shares of its mean diagonal.
_MOST_INPUT_DAMPING, _MOST_OUTPUT_FLOOR = 0.3, 1.0
_FEW_POSITIONS = 3  # for each of its rows. A classifier's head has fewer, since it sees one for each sample.
_SMALL = 1 << 20  # weights
_TEMPERING = 0.65  # a power of `G`'s eigenvalues. One probe a sample spreads them far more than the true ones are.


@dataclass(frozen=True)
class LayerProblem:
    """A layer's problem, and what it takes to move the mean error into a bias."""

    problem: Problem
    input_mean: Tensor  # [groups, columns, 1]
    output_mean: Tensor | None  # the dense model's, or None if nothing can take up the mean error
    gains: Tensor | None = None  # [groups, rows, 1]: how much each row's error is amplified further on
    shrinkage: Shrinkage | None = None  # if that is to be undone

    def weighted(self) -> Problem:
        """Return the problem to solve: with `G` tempered, or with rows that compete by their amplified error."""
        problem = self.problem
        if problem.output_hessian is not None:
            spectrum = Spectrum.of(problem.output_hessian).to_the_power(_TEMPERING)
            return replace(problem, output_hessian=spectrum.matrix(), output_spectrum=spectrum)
        return problem if self.gains is None else replace(problem, weight=problem.weight * self.gains)

    def restored(self, matrix: CompressedMatrix) -> CompressedMatrix:
        """Turn a solution of the weighted problem into one of the layer."""
        by_row = self.shrinkage(matrix.weight).to(self.problem.weight) if self.shrinkage else self.gains
        if by_row is None:
            return matrix
        if matrix.grid:
            return replace(matrix, grid=matrix.grid.rescaled(matrix.grid.scale / by_row, self.problem.storage))
        return replace(matrix, entries=matrix.entries / by_row)

    def shift(self, weight: Tensor) -> dict[str, Tensor]:
        """Return what has to be added to the output of `weight` to give it the dense mean, if anything can be."""
        if self.output_mean is None:
            return {}
        return {"shift": (self.output_mean - weight.double() @ self.input_mean).flatten()}

    def relative_loss(self, weight: Tensor) -> float:
        target, curvature = self.problem.weight, self.problem.curvature
        loss = float(curvature.row_losses(weight.to(target) - target).sum())
        energy = float(curvature.row_losses(target).sum())
        if self.output_mean is not None:
            energy += 2 * float((target.double() @ self.input_mean).square().sum()) / curvature.unit
        return max(loss, 0) / energy if energy > 0 else 0.0


@dataclass(frozen=True)
class ProblemBuilder:
    """Builds the problems of a run's layers."""

    uses: dict[Layer, LayerUsage]
    moves_means: bool  # whether a layer's mean error goes into its bias, as it does in sequential fitting
    processes: ProcessGroup
    samples: int  # that the Hessians come from
    objective: str
    is_fine: bool  # whether the run only rounds to fine grids, so that all its drift is noise

    def build(self, layer: Layer, level: Level, observed: ObservedInputs, groups: slice = ALL_GROUPS) -> LayerProblem:
        """Build a layer's problem. For drifted inputs `X̃`, the target is `W + W (X - X̃) X̃ᵀ (X̃X̃ᵀ + λI)⁻¹`.

        Under a smoothing, the problem is that of the smoothed inputs, and of the weights that go with those.
        """
        statistics, storage, usage = observed.statistics, layer.parameter.dtype, self.uses[layer]
        assert statistics
        grid = observed.grid_for(layer, level)
        smoothing = grid.smoothing if grid and level.bits else None
        column_gains = per_column(smoothing.gains, layer.shape).to(statistics.mean.device) if smoothing else None
        statistics = statistics if column_gains is None else statistics.scaled(column_gains)
        centred = self.moves_means and usage.absorber(layer) is not None
        is_lenient = self.objective == "model" and level.method != "exact" and level.has_fine_grid
        is_coupled = layer in observed.output_hessians and level.method != "exact" and needs_output_hessian(level)
        damping, crowding = level.damping, layer.shape[2] / float(statistics.count.max())
        is_crowded = is_coupled and crowding > 1 / _FEW_POSITIONS and damping >= Level.damping  # less is on purpose
        if is_crowded or (is_lenient and self.is_fine):
            damping = max(damping, min(crowding, _MOST_INPUT_DAMPING))
        key = damping, centred, smoothing
        if key not in observed.curvatures:
            observed.curvatures.clear()
            observed.curvatures[key] = invert(statistics.hessian(centred), damping, storage == torch.float64)
        curvature, mean = observed.curvatures[key], statistics.mean[..., None]

        original = layer.matrix()[groups].to(mean.device).to(curvature.damped).contiguous()
        weight = original if column_gains is None else original / column_gains
        target, output_mean = weight, weight.double() @ mean
        if statistics.drift is not None:
            rows = observed.projected.get(layer)
            count = self._positions_behind(statistics)
            drift, slopes = _drift_by_inputs(statistics, rows or slice(None), curvature, centred, count)
            target = weight + (slopes if rows else original @ slopes)
            output_mean += drift if rows else original.double() @ drift

        problem = Problem(target, weight != 0, curvature, level, storage, self.processes, is_lenient=is_lenient)
        rows_compete, gains = level.has_free_zeros, None
        if layer in observed.output_hessians:
            raw, floor = observed.output_hessians[layer].to(weight.device).to(weight), self._output_floor(layer)
            coupling = damped_output_hessian(raw, self.samples, floor * is_coupled)
            if level.method != "exact":
                problem = replace(problem, output_hessian=coupling, is_thorough=is_thorough(layer))
            elif rows_compete:  # the greedy loop needs independent rows, so it can use only the diagonal
                gains = coupling.diagonal(dim1=1, dim2=2).sqrt()[..., None]
        elif centred and rows_compete and len(usage.norms) == 1:
            gains = _gains(*usage.norms).to(weight).view(len(weight), -1, 1)
        shrinkage = None
        if is_coupled and centred and usage.gives_logits:
            shrinkage = of_slope(weight, curvature.damped)
        elif is_coupled and centred and usage.coherence > 1 and usage.norms:
            shrinkage = of_deviation(weight, statistics, observed.projected.get(layer))
        return LayerProblem(problem, mean, output_mean if centred else None, gains, shrinkage)

    def _output_floor(self, layer: Layer) -> float:
        """Errors would be pushed onto the outputs that the few samples did not need, such as the other classes."""
        use = self.uses[layer]
        independent = min(self.samples, use.enough_for_outputs) * use.positions / use.coherence
        crowding = layer.shape[1] / independent
        return min(crowding, _MOST_OUTPUT_FLOOR) if crowding > 1 / _FEW_POSITIONS else 0.0

    def _positions_behind(self, statistics: Statistics) -> Tensor | None:
        """Return the count that a repair is shrunk by. Where all drift is noise, a few heavy class tokens are few."""
        if self.objective != "model":
            return None
        return statistics.effective_count if self.is_fine else statistics.count


def _drift_by_inputs(
    statistics: Statistics, rows: slice, curvature: Curvature, centred: bool, count: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the mean of these rows of the drift, and their least-squares slopes on the inputs."""
    assert statistics.drift is not None and statistics.coupling is not None and statistics.drift_variance is not None
    drift, coupling = statistics.drift[:, rows, None], statistics.coupling[:, rows]
    energy = statistics.drift_variance[:, rows, None]
    if not centred:
        coupling, energy = coupling + drift * statistics.mean[:, None], energy + drift.square()
    slopes = curvature.solve(2 * statistics.shares * coupling)
    if count is not None:
        explained = (slopes * coupling.to(slopes)).sum(2, keepdim=True, dtype=torch.float64)
        slopes *= _beyond_chance(explained, energy, curvature.degrees_of_freedom / count[:, None, None])
    return drift, slopes


def _beyond_chance(explained: Tensor, energy: Tensor, by_chance: Tensor) -> Tensor:
    """Return the share of a fit that will hold on new data, after James and Stein.

    A fit of `p` slopes to `n` positions explains `by_chance = p / n` even of pure noise, as rounding errors are.
    On new data, that part adds as much error as it seemed to remove.
    """
    noise = (energy - explained).clamp(min=0) / (1 - by_chance).clamp(min=1e-6)
    return (1 - by_chance * noise / explained).nan_to_num(0).clamp(0, 1)


def needs_output_hessian(level: Level) -> bool:
    return bool(level.sparsity or (level.bits and not level.has_fine_grid))


def is_thorough(layer: Layer) -> bool:
    """Neighbouring pixels are much alike, so ADMM settles slowly on a convolution. A small one can afford the steps."""
    return isinstance(layer, Convolution) and math.prod(layer.shape) < _SMALL


def damped_output_hessian(hessian: Tensor, samples: int, floor: float = 0.0) -> Tensor:
    """Scale `G` to a mean diagonal of 1, and trust it less: no output may count for nothing."""
    damped = hessian / hessian.diagonal(dim1=1, dim2=2).mean()
    diagonal = damped.diagonal(dim1=1, dim2=2)
    scarcity = min(max(_ENOUGH_SAMPLES / samples, 1), _MOST_SCARCITY)
    diagonal += scarcity * (OUTPUT_DAMPING * diagonal + OUTPUT_FLOOR) + floor
    return damped


def _gains(norm: torch.nn.Module) -> Tensor:
    """Return what a batch norm multiplies each channel by, scaled to a mean of 1."""
    variance = slots.read(norm, "running_var").to("cpu").double()
    gains = (variance + vars(norm)["eps"]).rsqrt()
    if norm.weight is not None:
        gains *= slots.read(norm, "weight").abs().to("cpu")
    return (gains / gains.mean()).nan_to_num(1).clamp(min=1e-3)
