"""One layer: from what calibration found to a solution, and from a solution into the model."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import torch
from torch import Tensor

from ..config.level import Level
from ..errors import OBCError, naming
from ..layers import slots
from ..layers.kinds import Layer
from ..layers.state import install, matrix_of, state_of
from ..report.record import LayerReport
from ..solvers.exact import Ranking
from ..solvers.grid import search_grid
from ..solvers.hessian import all_finite, invert
from ..solvers.matrix import CompressedMatrix
from ..solvers.methods import solve
from ..solvers.problem import Problem
from ..storage.packed import Header, pack
from ..storage.work import Entry
from .collect import ObservedInputs
from .run import Run


@dataclass(frozen=True)
class LayerProblem:
    """A layer's problem, and what it takes to move the mean error into a bias."""

    problem: Problem
    input_mean: Tensor  # [groups, columns, 1]
    output_mean: Tensor | None  # the dense model's, or None if nothing can take up the mean error
    gains: Tensor | None = None  # [groups, rows, 1]: what a batch norm that follows multiplies each row by

    def weighted(self) -> Problem:
        """Rows compete for zeros by the error that they leave after the batch norm."""
        return self.problem if self.gains is None else replace(self.problem, weight=self.problem.weight * self.gains)

    def restored(self, matrix: CompressedMatrix) -> CompressedMatrix:
        """From a solution of the weighted problem to one of the layer."""
        if self.gains is None:
            return matrix
        if matrix.grid:
            return replace(matrix, grid=matrix.grid.rescaled(matrix.grid.scale / self.gains, self.problem.storage))
        return replace(matrix, entries=matrix.entries / self.gains)

    def shift(self, weight: Tensor, columns: Tensor | slice = slice(None)) -> dict[str, Tensor]:
        if self.output_mean is None:
            return {}
        return {"shift": (self.output_mean - weight.double() @ self.input_mean[:, columns]).flatten()}

    def relative_loss(self, weight: Tensor) -> float:
        target, curvature = self.problem.weight, self.problem.curvature
        loss, total = (float(curvature.row_losses(matrix).sum()) for matrix in (weight.to(target) - target, target))
        if self.output_mean is not None:
            total += 2 * float((target.double() @ self.input_mean).square().sum()) / curvature.unit
        return max(loss, 0) / total if total > 0 else 0.0


def build_problem(run: Run, layer: Layer, level: Level, observed: ObservedInputs) -> LayerProblem:
    """With drifted inputs, the target is `W̃ = W + W (X - X̃) X̃ᵀ (X̃X̃ᵀ + λI)⁻¹`, which makes up for them."""
    statistics, storage = observed.statistics, layer.parameter.dtype
    assert statistics
    centred = run.config.sequential and run.survey.absorber(layer) is not None
    key = level.damping, centred
    if key not in observed.curvatures:
        observed.curvatures.clear()
        observed.curvatures[key] = invert(statistics.hessian(centred), level.damping, storage == torch.float64)
    curvature, mean = observed.curvatures[key], statistics.mean[..., None]
    weight = layer.matrix().to(curvature.damped).contiguous()
    target, output_mean = weight, weight.double() @ mean
    if statistics.drift is not None and statistics.coupling is not None:
        drift, coupling = statistics.drift[..., None], statistics.coupling
        if rows := observed.projected.get(layer):
            drift, coupling = drift[:, rows], coupling[:, rows]
        else:
            drift, coupling = weight.double() @ drift, weight @ coupling.to(weight)
        target = weight + curvature.solve(2 * statistics.shares * (coupling if centred else coupling + drift * mean.mT))
        output_mean += drift
    problem = Problem(target, weight != 0, curvature, level, storage, run.processes)
    if not centred:
        return LayerProblem(problem, mean, None)
    gains = _gains(run, layer) if level.sparsity and not level.n_of_m else None
    return LayerProblem(
        problem, mean, output_mean, None if gains is None else gains.to(weight).view(len(weight), -1, 1)
    )


def _gains(run: Run, layer: Layer) -> Tensor | None:
    norms = run.survey.uses[layer].norms
    if len(norms) != 1:
        return None
    (norm,) = norms
    gains = (slots.read(norm, "running_var").double() + vars(norm)["eps"]).rsqrt()
    if norm.weight is not None:
        gains *= slots.read(norm, "weight").abs().to(gains)
    return (gains / gains.mean()).nan_to_num(1).clamp(min=1e-3)


def solve_one(
    run: Run,
    layer: Layer,
    level: Level,
    observed: ObservedInputs,
    ranking: Ranking | None,
    progress: Callable[[float], None],
) -> Entry:
    start, dtype, tensors = time.perf_counter(), layer.parameter.dtype, {}
    loss, damping, earlier = 0.0, level.damping, state_of(layer)
    with naming(layer.name):
        if level.changes_weights:
            layer_problem = build_problem(run, layer, level, observed)
            share = 1 / (bool(level.sparsity) + bool(level.bits)) / (2 if level.method == "refined" else 1)
            matrix = layer_problem.restored(
                solve(replace(layer_problem.weighted(), progress=lambda done: progress(done * share)), ranking)
            )
            weight = matrix.weight.to(dtype)
            if not all_finite(weight):
                raise OBCError(f"Its new weights are too large for {dtype}. Raise damping, or use float32.")
            header = Header.of(layer.shape, dtype, level, 0)
            tensors, loss, damping = (
                layer_problem.shift(weight),
                layer_problem.relative_loss(weight),
                layer_problem.problem.curvature.damping,
            )
        elif earlier:
            matrix, header = matrix_of(layer, earlier), earlier.header
        else:
            matrix = CompressedMatrix(layer.matrix() != 0, layer.matrix())
            header = Header.of(layer.shape, dtype, level, 0)
    activation = observed.grids.get(level.activation_bits or 0, earlier and earlier.header.activation)
    tensors["packed"] = pack(matrix, replace(header, activation=activation))
    record = LayerReport(
        matrix.sparsity, header.bits, loss, damping, level.method, time.perf_counter() - start, str(level), layer.shape
    )
    inputs = int(observed.statistics.count.min()) if observed.statistics else layer.shape[2]
    return Entry(tensors, {"record": asdict(record), "inputs": inputs})


def apply(run: Run, layer: Layer, tensors: dict[str, Tensor]) -> None:
    install(layer, tensors["packed"], run.edits)
    absorb(run, layer, tensors.get("shift"))


def absorb(run: Run, layer: Layer, shift: Tensor | None) -> None:
    """Add a constant to the layer's output."""
    if shift is not None and (absorber := run.survey.absorber(layer)):
        module, name, sign = absorber
        before = slots.read(module, name)
        run.edits.set(module, name, before.double() + sign * shift.to(before.device))


def round_table(run: Run, layer: Layer, level: Level) -> LayerReport:
    """Each row is looked up alone, so its nearest grid points are the best."""
    assert level.bits
    start, dtype = time.perf_counter(), layer.parameter.dtype
    weight = layer.matrix().to(run.device_for(layer), torch.promote_types(dtype, torch.float32))
    grid = search_grid(weight, level.bits, level.symmetric, None, dtype)
    matrix = CompressedMatrix(weight != 0, grid.encode(weight), grid)
    loss = float((matrix.weight - weight).square().sum() / weight.square().sum().clamp(min=1e-30))
    install(layer, pack(matrix, Header.of(layer.shape, dtype, level, 0)), run.edits)
    return LayerReport(
        matrix.sparsity, level.bits, loss, 0.0, "rounding", time.perf_counter() - start, str(level), layer.shape
    )
