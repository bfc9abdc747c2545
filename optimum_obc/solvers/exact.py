"""ExactOBS and OBQ, on whichever back end suits the tensors' device."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import OBCError
from ..number_formats import Grid
from . import batched
from .backends import backend_for
from .matrix import CompressedMatrix
from .patterns import drop_lowest, kth_lowest
from .problem import Problem
from .tasks import LOST_PIVOT, GreedyTask, Trace

_PILOT_ROWS = 8  # at least so many rows run to the end, to predict where the others may stop
_PILOT_MARGIN = 0.03  # of a row's weights. Rows go that much further, so that few have to run again.


class Ranking(NamedTuple):
    """Each row's blocks in pruning order, and the loss of each step. One gives every sparsity."""

    order: Tensor
    losses: Tensor


def prune(problem: Problem, ranking: Ranking | None = None) -> CompressedMatrix:
    """Run ExactOBS. A `ranking` from an earlier run on the same problem saves the greedy loop."""
    if not problem.level.n_of_m:
        mask = mask_from(problem, ranking or rank(problem))
        return CompressedMatrix(mask, refit(problem, mask))
    kept, size = problem.level.n_of_m
    start = refit(problem, problem.support)
    zeros = (start == 0).unflatten(-1, (-1, size)).sum(-1).clamp(min=size - kept).sum(-1)
    trace = _run(_task(problem, start, int(zeros.max()), n_of_m=(kept, size)))
    weight = trace.weight.view_as(start)
    return CompressedMatrix(weight != 0, weight)


def quantize(problem: Problem, start: CompressedMatrix, grid: Grid) -> CompressedMatrix:
    """Run OBQ on the weights that `start` has kept."""
    weight = start.weight
    scale, zero = grid.spread(weight.shape[-1])
    limits = torch.stack([scale, *grid.format.limits(zero)], -2).flatten(0, 1)
    trace = _run(_task(problem, weight, weight.shape[-1], grid=limits, points=grid.format.points))
    return CompressedMatrix(start.mask, grid.encode(trace.weight.view_as(weight)), grid)


def refit(problem: Problem, mask: Tensor) -> Tensor:
    """Return the least-squares weights on a mask. Solving for their change keeps float32 accurate."""
    weight, hessian = problem.weight, problem.curvature.damped
    result = weight * mask
    rows = (weight != result).any(-1)
    if rows.any():
        right = ((weight - result) @ hessian)[rows]
        result[rows] += backend_for(weight).solve_on_masks(hessian, problem.group[rows.flatten()], mask[rows], right)
    return result


def rank(problem: Problem, to_the_end: bool = False) -> Ranking:
    """Run every row at least as far as the layer's sparsity takes it.

    A few rows run to the end, and predict the loss at which the layer will have enough zeros. The
    others stop there. A row that turns out to have stopped too soon runs again.
    """
    level, processes = problem.level, problem.processes
    start = refit(problem, problem.support)
    task = _task(problem, start, start.shape[-1], block=level.block_size)
    rows, columns = task.weight.shape
    ranking = Ranking(
        torch.zeros(rows, columns // task.block, dtype=torch.int32, device=start.device),
        start.new_full((rows, columns // task.block), torch.inf),
    )

    def run(chosen: Tensor, ceiling: float) -> None:
        for part, selected in _split_tasks(problem, replace(task, ceiling=ceiling), chosen):
            ranking.order[selected], ranking.losses[selected], _ = _run(part)

    stride = max(1, rows // max(_PILOT_ROWS, rows // 64)) if start.device.type == "cpu" and not to_the_end else 1
    pilot = torch.arange(rows, device=start.device) % stride == 0
    run(pilot, math.inf)
    if not pilot.all():
        run(~pilot, _predict_ceiling(task, ranking.losses[pilot], pilot, level.zero_share))

    costs = ranking.losses.cummax(1).values
    layer = processes.cat(costs.flatten())
    threshold = float(kth_lowest(layer, level.zeros(layer.numel() * task.block) // task.block))
    reached = costs.masked_fill(costs.isinf(), 0).amax(1)
    run(costs[:, -1].isinf() & (reached <= threshold), threshold)
    return ranking


def mask_from(problem: Problem, ranking: Ranking) -> Tensor:
    """Merge the rows: always taking the cheapest next step of any row is a sort of running maxima."""
    groups, rows, _ = problem.weight.shape
    costs = ranking.losses.cummax(1).values.view(groups, rows, -1)
    stays = drop_lowest(costs, problem.level, problem.processes).flatten(0, 1)
    gone = torch.zeros_like(ranking.order).scatter_add_(1, ranking.order.long(), (~stays).int())
    return (gone == 0).repeat_interleave(problem.level.block_size, 1).view_as(problem.support) & problem.support


def _predict_ceiling(task: GreedyTask, losses: Tensor, pilot: Tensor, share: float) -> float:
    """Predict the loss at which the layer has enough zeros, from the pilot rows and all rows' first scores."""
    scores = task.weight.square() / task.inverse.diagonal(dim1=1, dim2=2)[task.group]
    scores = scores.unflatten(1, (-1, task.block)).sum(2)
    taken = (scores[pilot] <= kth_lowest(scores, math.ceil(share * scores.numel()))).float().mean()
    count = math.ceil((float(taken) + _PILOT_MARGIN) * losses.numel())
    return float(kth_lowest(losses.cummax(1).values, count)) if count < losses.numel() else math.inf


def _split_tasks(problem: Problem, task: GreedyTask, chosen: Tensor) -> Iterator[tuple[GreedyTask, Tensor]]:
    """Yield tasks for the chosen rows. A row with a partly zero block needs an inverse of its own."""
    zeros = (task.weight == 0).unflatten(1, (-1, task.block))
    ragged = (zeros.any(2) != zeros.all(2)).any(1)
    shared = (chosen & ~ragged).nonzero()[:, 0]
    if len(shared):
        yield replace(task, weight=task.weight[shared], group=task.group[shared]), shared
    for rows in (chosen & ragged).nonzero()[:, 0].split(max(2, (1 << 23) // task.weight.shape[1] ** 2)):
        if len(rows):
            own = batched.restricted(problem.curvature.damped[task.group[rows]].double(), task.weight[rows] != 0)
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(own)).to(task.weight.dtype)
            group = torch.arange(len(rows), device=rows.device)
            yield replace(task, weight=task.weight[rows], inverse=inverse, group=group), rows


def _task(problem: Problem, weight: Tensor, steps: int, **rule: Any) -> GreedyTask:
    rows = weight.flatten(0, 1)
    inverse = problem.curvature.inverse
    return GreedyTask(
        rows, inverse, problem.group, steps, done=lambda count: problem.progress(count / len(rows)), **rule
    )


def _run(task: GreedyTask) -> Trace:
    trace = backend_for(task.weight).greedy(task)
    if trace.losses.isnan().any() or not trace.weight.isfinite().all():
        raise OBCError(LOST_PIVOT)
    return trace
