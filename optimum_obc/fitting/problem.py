"""From what calibration found to the problem that a solver is given, and from its solution back to the layer."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..calibration.inputs import ObservedInputs
from ..calibration.moments import Statistics
from ..config.level import Level
from ..distributed import ProcessGroup
from ..layers import slots
from ..layers.kinds import ALL_GROUPS, Layer
from ..solvers.hessian import Curvature, Spectrum, invert
from ..solvers.matrix import CompressedMatrix
from ..solvers.output_hessian import diagonal_of
from ..solvers.problem import Problem, support_of
from ..solvers.recipe import Objective, Recipe, Repair, Shrinkage, Solver
from ..solvers.smoothing import per_column
from .recipes import Recipes
from .shrinkage import Shares, of_deviation, of_slope

OUTPUT_DAMPING, OUTPUT_FLOOR = 0.02, 0.002  # shares of each diagonal entry of `G`, and of their mean
_ENOUGH_SAMPLES = 200  # with fewer samples, `G` is noisier, and both shares grow in proportion
_MOST_SCARCITY = 25  # at which the damping is half of the diagonal, so that `G` still counts for something
_TEMPERING = 0.65  # a power of `G`'s eigenvalues. One probe a sample spreads them far more than the true ones are.


@dataclass(frozen=True)
class LayerProblem:
    """A layer's problem, and what it takes to move the mean error into a bias."""

    problem: Problem
    input_mean: Tensor  # [groups, columns, 1]
    output_mean: Tensor | None  # the dense model's, or None if nothing can take up the mean error
    gains: Tensor | None = None  # [groups, rows, 1]: how much each row's error is amplified further on
    shrinkage: Shares | None = None  # if that is to be undone

    def weighted(self) -> Problem:
        """Return the problem to solve: with `G` tempered, or with rows that compete by their amplified error."""
        problem = self.problem
        if problem.output_hessian is not None and problem.recipe.objective is Objective.FULL:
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
        loss, energy = self._losses_and_energies(weight)
        return float(_share(loss.sum(), energy.sum()))

    def relative_losses(self, weight: Tensor) -> list[float]:
        """Return each group's own."""
        return _share(*self._losses_and_energies(weight)).tolist()

    def _losses_and_energies(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        target, curvature = self.problem.weight, self.problem.curvature
        energies = curvature.row_losses(target).sum(1)
        if self.output_mean is not None:
            energies += 2 * (target.double() @ self.input_mean).square().sum((1, 2)) / curvature.unit
        return curvature.row_losses(weight.to(target) - target).sum(1), energies


def _share(loss: Tensor, energy: Tensor) -> Tensor:
    return (loss.clamp(min=0) / energy).where(energy > 0, 0)


@dataclass(frozen=True)
class ProblemBuilder:
    """Builds the problems of a run's layers."""

    recipes: Recipes
    processes: ProcessGroup

    def build(self, layer: Layer, level: Level, observed: ObservedInputs, groups: slice = ALL_GROUPS) -> LayerProblem:
        """Build a layer's problem. For drifted inputs `X̃`, the target is `W + W (X - X̃) X̃ᵀ (X̃X̃ᵀ + λI)⁻¹`.

        Under a smoothing, the problem is that of the smoothed inputs, and of the weights that go with those.
        """
        recipe, statistics, storage = self.recipes.of(layer, level), observed.statistics, layer.parameter.dtype
        assert statistics
        grid = observed.grid_for(layer, level)
        smoothing = grid.smoothing if grid and level.bits else None
        column_gains = per_column(smoothing.gains, layer.shape).to(statistics.mean.device) if smoothing else None
        statistics = statistics if column_gains is None else statistics.scaled(column_gains)
        dampings = recipe.dampings(statistics.energies(recipe.moves_mean), statistics.count)
        key = dampings, recipe.kernel_damping, recipe.moves_mean, smoothing
        if key not in observed.curvatures:
            observed.curvatures.clear()
            hessian = statistics.hessian(recipe.moves_mean)
            is_double, may_be_rough = storage == torch.float64, recipe.solver is Solver.SWEEP
            observed.curvatures[key] = invert(hessian, dampings, is_double, may_be_rough, recipe.kernel_damping)
        curvature, mean = observed.curvatures[key], statistics.mean[..., None]

        original = layer.matrix()[groups].to(mean.device).to(curvature.damped).contiguous()
        weight = original if column_gains is None else original / column_gains
        target, output_mean, rows = weight, weight.double() @ mean, observed.projected.get(layer)
        if statistics.drift is not None:
            drift, slopes = _drift_by_inputs(statistics, rows or slice(None), curvature, recipe)
            target = weight + (slopes if rows else original @ slopes)
            output_mean += drift if rows else original.double() @ drift

        coupling, gains = self._row_weights(layer, recipe, observed.output_hessians.get(layer), weight)
        problem = Problem(target, support_of(weight, recipe), curvature, recipe, storage, self.processes)
        problem = replace(problem, output_hessian=coupling, peak=observed.peak)
        shrinkage = None
        if recipe.shrinkage is Shrinkage.SLOPE and coupling is not None:
            shrinkage = of_slope(weight, curvature.damped)
        elif recipe.shrinkage is Shrinkage.DEVIATION and coupling is not None:
            shrinkage = of_deviation(weight, statistics, rows)
        return LayerProblem(problem, mean, output_mean if recipe.moves_mean else None, gains, shrinkage)

    def _row_weights(
        self, layer: Layer, recipe: Recipe, raw: Tensor | None, like: Tensor
    ) -> tuple[Tensor | None, Tensor | None]:
        """Return the `G` that couples the rows, or else the gains by which they compete for zeros."""
        norms, format = self.recipes.uses[layer].norms, recipe.format
        rows_compete = recipe.level.has_free_zeros and (format is None or format.has_free_scales)
        if raw is None or recipe.objective is Objective.LAYER:
            has_gains = rows_compete and recipe.moves_mean and len(norms) == 1
            return None, _gains(*norms).to(like).view(len(like), -1, 1) if has_gains else None
        coupling = damped_output_hessian(raw.to(like.device).to(like), self.recipes.samples, recipe.output_floor)
        if recipe.objective is Objective.ROW_WEIGHTS:
            return None, diagonal_of(coupling, len(like)).sqrt() if rows_compete else None
        return coupling, None


def _drift_by_inputs(
    statistics: Statistics, rows: slice, curvature: Curvature, recipe: Recipe
) -> tuple[Tensor, Tensor]:
    """Return the mean of these rows of the drift, and their least-squares slopes on the inputs."""
    assert statistics.drift is not None and statistics.coupling is not None and statistics.drift_variance is not None
    drift, coupling = statistics.drift[:, rows, None], statistics.coupling[:, rows]
    energy = statistics.drift_variance[:, rows, None]
    if not recipe.moves_mean:
        coupling, energy = coupling + drift * statistics.mean[:, None], energy + drift.square()
    slopes = curvature.solve(2 * statistics.shares * coupling)
    count = statistics.effective_count if recipe.repair is Repair.BEYOND_CHANCE_OF_FEWER else statistics.count
    if recipe.repair is not Repair.IN_FULL and count is not None:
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


def damped_output_hessian(hessian: Tensor, samples: int, floor: float = 0.0) -> Tensor:
    """Scale `G` to a mean diagonal of 1, and damp it, so that every output has some weight."""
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
