"""Solving one layer, and putting the solution into the model."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from statistics import fmean

import torch
from torch import Tensor

from ..calibration.inputs import ObservedInputs
from ..calibration.survey import LayerUsage
from ..config.level import Level
from ..errors import OBCError
from ..layers import slots
from ..layers.edits import EditLog
from ..layers.kinds import Experts, Layer
from ..layers.state import header_for, install, matrix_of, state_of
from ..report.record import LayerReport
from ..solvers.exact import Ranking
from ..solvers.hessian import all_finite
from ..solvers.matrix import CompressedMatrix
from ..solvers.methods import solve
from ..solvers.recipe import Solver
from ..storage.packed import pack
from ..storage.work import Entry
from .memory import experts_at_once
from .problem import LayerProblem, ProblemBuilder


def solve_one(
    layer: Layer,
    level: Level,
    observed: ObservedInputs,
    problems: ProblemBuilder,
    ranking: Ranking | None,
    advance: Callable[[float], None],
    is_refitted: bool = False,
) -> Entry:
    """Return the layer's solution and its record, in the form that the work directory keeps.

    A layer that `is_refitted` gets the least-squares weights, even if its level leaves its weights alone.
    """
    start, earlier = time.perf_counter(), state_of(layer)
    header, tensors = header_for(layer, level), dict[str, Tensor]()
    loss, damping = 0.0, level.damping
    if level.changes_weights and isinstance(layer, Experts):
        matrix, loss, damping = _solve_experts(layer, level, observed, problems)
    elif level.changes_weights or is_refitted:
        layer_problem = problems.build(layer, level, observed)
        matrix, weight = _solve(layer_problem, ranking, advance)
        tensors = layer_problem.shift(weight)
        loss, damping = layer_problem.relative_loss(weight), layer_problem.problem.curvature.damping
    elif earlier:
        matrix, header = matrix_of(layer, earlier), earlier.header
    else:
        matrix = CompressedMatrix(layer.matrix() != 0, layer.matrix())

    activation = observed.grid_for(layer, level)
    if level.is_dense:
        tensors["weight"] = matrix.weight.to(layer.parameter.dtype)
    else:
        tensors["packed"] = pack(matrix, replace(header, activation=activation))
    seconds = time.perf_counter() - start
    record = LayerReport(matrix.sparsity, header.bits, loss, damping, level.method, seconds, str(level), layer.shape)
    if level.input_format:
        record.input_loss = observed.roundings[level.input_format].relative_loss
    counts = observed.statistics.count.round().long().tolist() if observed.statistics else [layer.shape[2]]
    facts = {"record": asdict(record), "inputs": min(counts)}
    return Entry(tensors, facts | ({"tokens": counts} if isinstance(layer, Experts) else {}))


def _solve(
    layer_problem: LayerProblem, ranking: Ranking | None, advance: Callable[[float], None]
) -> tuple[CompressedMatrix, Tensor]:
    """Return the solution, and its weights in the model's dtype."""
    level, dtype = layer_problem.problem.level, layer_problem.problem.storage
    greedy_runs = max(1, bool(level.sparsity) + bool(level.bits))
    greedy_share = 0.5 if layer_problem.problem.recipe.solver is Solver.REFINED else 1  # of the layer's time
    share = greedy_share / greedy_runs
    problem = replace(layer_problem.weighted(), progress=lambda done: advance(done * share))
    matrix = layer_problem.restored(solve(problem, ranking))
    weight = matrix.weight.to(dtype)
    if not all_finite(weight):
        raise OBCError(f"Its new weights are too large for {dtype}. Raise damping, or use float32.")
    return matrix, weight


def _solve_experts(
    layer: Experts, level: Level, observed: ObservedInputs, problems: ProblemBuilder
) -> tuple[CompressedMatrix, float, float]:
    """Solve each expert as if alone, so that a rare one keeps its share. Return the mean loss and the most damping."""
    assert observed.statistics
    count = experts_at_once(layer, problems.recipes.of(layer, level), observed.statistics.mean.device)
    count = min(problems.processes.gather(count))
    parts, losses, dampings = [], [], []
    for first in range(0, layer.shape[0], count):
        experts = slice(first, first + count)
        own = ObservedInputs(observed.statistics.of_groups(experts), {})
        layer_problem = problems.build(layer, level, own, experts)
        matrix, weight = _solve(layer_problem, None, lambda share: None)
        parts.append(matrix.map(lambda tensor: tensor.cpu()))
        losses += layer_problem.relative_losses(weight)
        dampings.append(layer_problem.problem.curvature.damping)
        del layer_problem, own, matrix, weight
    return parts[0].map(lambda *tensors: torch.cat(tensors), *parts[1:]), fmean(losses), max(dampings)


def apply(layer: Layer, usage: LayerUsage, solution: dict[str, Tensor], edits: EditLog) -> None:
    if "packed" in solution:
        install(layer, solution["packed"], edits)
    else:
        edits.set(layer.module, layer.attribute, layer.from_matrix(solution["weight"]))
    shift_output(layer, usage, solution.get("shift"), edits)


def shift_output(layer: Layer, usage: LayerUsage, shift: Tensor | None, edits: EditLog) -> None:
    """Add a constant to the layer's output, through its bias or the batch norm after it."""
    absorber = usage.absorber(layer)
    if shift is not None and absorber:
        module, name, sign = absorber
        before = slots.read(module, name).to("cpu")
        edits.set(module, name, before.double() + sign * shift.to("cpu"))
