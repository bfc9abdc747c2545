"""Quantization without the greedy loop: GPTQ on many grids, then descent on codes and scales."""

from dataclasses import replace

import torch
from torch import Tensor

from .grid import Grid, grouped
from .matrix import CompressedMatrix
from .problem import Problem
from .sweep import Sweeper

STRETCHES = (1.0, 0.95, 1.05, 0.9, 1.11, 0.84, 1.19, 0.77)  # of the searched grid's scale
_FINALISTS = 3
_POLISHES = 2
_WEIGHTS_AT_ONCE = 1 << 22


def quantize(problem: Problem, start: CompressedMatrix, grid: Grid, *rivals: CompressedMatrix) -> CompressedMatrix:
    """For each row, the best of the `rivals` and of GPTQ from `start` on grids around `grid`, polished."""
    sweeper = Sweeper.by_diagonal(problem.curvature.damped)
    groups, rows, columns = problem.weight.shape
    size = max(256, _WEIGHTS_AT_ONCE // (groups * columns * len(STRETCHES)))
    results = []
    for first in range(0, max(rows, 1), size):

        def part(tensor: Tensor, first: int = first) -> Tensor:
            return tensor[:, first : first + size]

        piece = replace(problem, weight=part(problem.weight), support=part(problem.support))
        finalists = _round_on_grids(piece, sweeper, start.map(part), grid.map(part))
        results.append(_polish(piece, sweeper, finalists + [rival.map(part) for rival in rivals]))
    return results[0].map(_stack, *results[1:])


def _round_on_grids(problem: Problem, sweeper: Sweeper, start: CompressedMatrix, grid: Grid) -> list[CompressedMatrix]:
    """Each row's few best roundings. All the grids share one sweep, as if they were more rows."""
    count, rows = len(STRETCHES), problem.weight.shape[1]
    stretched = _stack(*(grid.scale * stretch for stretch in STRETCHES))
    grids = grid.map(lambda tensor: tensor.repeat(1, count, 1)).rescaled(stretched, problem.storage)
    rounded = sweeper.round(start.weight.repeat(1, count, 1), start.mask.repeat(1, count, 1), grids)
    losses = _repeated(problem, count).row_losses(rounded).unflatten(1, (count, rows))
    places = losses.argsort(dim=1, stable=True)[:, :_FINALISTS] * rows + torch.arange(rows, device=losses.device)
    each_group = torch.arange(len(places), device=losses.device)[:, None]
    return [rounded.map(lambda tensor, chosen=chosen: tensor[each_group, chosen]) for chosen in places.unbind(1)]


def _polish(problem: Problem, sweeper: Sweeper, candidates: list[CompressedMatrix]) -> CompressedMatrix:
    """Alternate between codes and scales. No row comes out worse than its best candidate went in."""
    count = len(candidates)
    together, matrix = _repeated(problem, count), candidates[0].map(_stack, *candidates[1:])
    for _ in range(_POLISHES):
        matrix = _refit_scales(together, sweeper.descend(together.weight, matrix, 1))
    polished = [matrix.map(lambda tensor, i=i: tensor.tensor_split(count, 1)[i]) for i in range(count)]
    winner = problem.best(*polished)
    last = _refit_scales(problem, sweeper.descend(problem.weight, winner, 2))
    return problem.best(candidates[0], *candidates[_FINALISTS:], winner, last)


def _refit_scales(problem: Problem, matrix: CompressedMatrix) -> CompressedMatrix:
    """Steepest descent on the scales, with the codes fixed. With one scale a row, one step is exact."""
    assert matrix.grid
    grid, hessian, columns = matrix.grid, problem.curvature.damped, problem.weight.shape[-1]
    levels = matrix.entries - grid.spread(columns)[1]
    energy = grouped(levels.square() * hessian.diagonal(dim1=1, dim2=2)[:, None], grid.group_size).sum(-1)
    scale = grid.scale
    if scale.shape[-1] == 1:
        image = levels @ hessian
        best = (image * problem.weight).sum(-1, keepdim=True) / (image * levels).sum(-1, keepdim=True)
    else:
        best, residual = scale.clone(), (problem.weight - matrix.weight) @ hessian
        for _ in range(3):
            slope = grouped(residual * levels, grid.group_size).sum(-1)
            direction = torch.where(energy > 0, slope / energy, 0)
            change = replace(grid, scale=direction).spread(columns)[0] * levels
            image = change @ hessian
            length = ((slope * direction).sum(-1) / (image * change).sum(-1)).nan_to_num(0, 0, 0)[..., None]
            best.addcmul_(direction, length)
            residual.addcmul_(image, length, value=-1)
    return replace(matrix, grid=grid.rescaled(torch.where(best > 0, best, scale), problem.storage))


def _stack(*tensors: Tensor) -> Tensor:
    return torch.cat(tensors, 1)


def _repeated(problem: Problem, count: int) -> Problem:
    return replace(problem, weight=problem.weight.repeat(1, count, 1))
