"""Solving one layer, and putting the solution into the model."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace

import torch
from torch import Tensor

from ..calibration.inputs import ObservedInputs
from ..calibration.survey import LayerUsage
from ..config.level import Level
from ..errors import OBCError
from ..layers import slots
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..layers.state import install, matrix_of, state_of
from ..report.record import LayerReport
from ..solvers.exact import Ranking
from ..solvers.grid import search_grid
from ..solvers.hessian import all_finite
from ..solvers.matrix import CompressedMatrix
from ..solvers.methods import solve
from ..storage.packed import Header, pack
from ..storage.work import Entry
from .problem import ProblemBuilder


def solve_one(
    layer: Layer,
    level: Level,
    observed: ObservedInputs,
    problems: ProblemBuilder,
    ranking: Ranking | None,
    advance: Callable[[float], None],
) -> Entry:
    """Return the layer's solution and its record, in the form that the work directory keeps."""
    start, dtype, earlier = time.perf_counter(), layer.parameter.dtype, state_of(layer)
    header, tensors = Header.of(layer.shape, dtype, level, 0), {}
    loss, damping = 0.0, level.damping
    if level.changes_weights:
        layer_problem = problems.build(layer, level, observed)
        greedy_runs = bool(level.sparsity) + bool(level.bits)
        share = (0.5 if level.method == "refined" else 1) / greedy_runs  # of the layer's time, for each run
        problem = replace(layer_problem.weighted(), progress=lambda done: advance(done * share))
        matrix = layer_problem.restored(solve(problem, ranking))
        weight = matrix.weight.to(dtype)
        if not all_finite(weight):
            raise OBCError(f"Its new weights are too large for {dtype}. Raise damping, or use float32.")
        tensors = layer_problem.shift(weight)
        loss, damping = layer_problem.relative_loss(weight), problem.curvature.damping
    elif earlier:
        matrix, header = matrix_of(layer, earlier), earlier.header
    else:
        matrix = CompressedMatrix(layer.matrix() != 0, layer.matrix())

    activation = observed.grids.get(level.activation_bits or 0, earlier and earlier.header.activation)
    tensors["packed"] = pack(matrix, replace(header, activation=activation))
    seconds = time.perf_counter() - start
    record = LayerReport(matrix.sparsity, header.bits, loss, damping, level.method, seconds, str(level), layer.shape)
    inputs = int(observed.statistics.count.min()) if observed.statistics else layer.shape[2]
    return Entry(tensors, {"record": asdict(record), "inputs": inputs})


def apply(layer: Layer, usage: LayerUsage, solution: dict[str, Tensor], edits: EditLog) -> None:
    install(layer, solution["packed"], edits)
    shift_output(layer, usage, solution.get("shift"), edits)


def shift_output(layer: Layer, usage: LayerUsage, shift: Tensor | None, edits: EditLog) -> None:
    """Add a constant to the layer's output, through its bias or the batch norm after it."""
    absorber = usage.absorber(layer)
    if shift is not None and absorber:
        module, name, sign = absorber
        before = slots.read(module, name).to("cpu")
        edits.set(module, name, before.double() + sign * shift.to("cpu"))


def round_table(layer: Layer, level: Level, device: torch.device, edits: EditLog) -> LayerReport:
    """Round an embedding table. Each row is looked up alone, so its nearest grid points are the best."""
    assert level.bits
    start, dtype = time.perf_counter(), layer.parameter.dtype
    weight = layer.matrix().to(device, torch.promote_types(dtype, torch.float32))
    grid = search_grid(weight, level.bits, level.symmetric, None, dtype)
    matrix = CompressedMatrix(weight != 0, grid.encode(weight), grid)
    loss = float((matrix.weight - weight).square().sum() / weight.square().sum().clamp(min=1e-30))
    install(layer, pack(matrix, Header.of(layer.shape, dtype, level, 0)), edits)
    seconds = time.perf_counter() - start
    return LayerReport(matrix.sparsity, level.bits, loss, 0.0, "rounding", seconds, str(level), layer.shape)
