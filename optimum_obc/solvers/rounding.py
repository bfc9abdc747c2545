"""Quantization without the greedy loop: GPTQ chooses the grid, ADMM the codes, and descent polishes both."""

from dataclasses import replace

import torch

from ..number_formats import Grid, grouped
from . import admm
from .matrix import CompressedMatrix
from .problem import Problem

STRETCHES = (1.0, 0.92, 1.08, 0.84, 0.76)  # of the searched grid's scale
_WEIGHTS_AT_ONCE = 1 << 23  # in one sweep over several grids, which bounds its memory


def quantize(problem: Problem, start: CompressedMatrix, grid: Grid, *rivals: CompressedMatrix) -> CompressedMatrix:
    """Quantize `start` on a grid near `grid`. No row is worse than in a rival, or than GPTQ's on `grid`."""

    def polished(matrix: CompressedMatrix) -> CompressedMatrix:
        for _ in range(2):
            matrix = _refit_scales(problem, problem.curvature.sweeper.descend(problem.weight, matrix))
        return matrix

    best = problem.best(round_on_grids(problem, start, grid), *rivals)
    best = problem.best(best, polished(best))
    return problem.best(best, polished(admm.quantize(problem, best)))


def round_on_grids(problem: Problem, start: CompressedMatrix, grid: Grid) -> CompressedMatrix:
    """Run GPTQ on several grids, and keep each row's best. Grids share a sweep, as if they were more rows."""
    sweeper, count = problem.curvature.sweeper, max(1, _WEIGHTS_AT_ONCE // problem.weight.numel())
    best: list[CompressedMatrix] = []
    for first in range(0, len(STRETCHES), count):
        grids = [grid.rescaled(grid.scale * stretch, problem.storage) for stretch in STRETCHES[first : first + count]]
        copies = len(grids)
        stacked = grids[0].map(lambda *tensors: torch.cat(tensors, 1), *grids[1:])
        rounded = sweeper.round(start.weight.repeat(1, copies, 1), start.mask.repeat(1, copies, 1), stacked)
        best = [problem.best(*best, *(_slice(rounded, i, copies) for i in range(copies)))]
    return best[0]


def _slice(matrix: CompressedMatrix, index: int, count: int) -> CompressedMatrix:
    return matrix.map(lambda tensor: tensor.tensor_split(count, 1)[index])


def _refit_scales(problem: Problem, matrix: CompressedMatrix) -> CompressedMatrix:
    """Fit the scales to fixed codes by steepest descent. With one scale a row, one step is exact."""
    assert matrix.grid
    grid, hessian, columns = matrix.grid, problem.curvature.damped, problem.weight.shape[-1]
    levels = grid.levels_of(matrix.entries)
    energy = grouped(levels.square() * hessian.diagonal(dim1=1, dim2=2)[:, None], grid.format.group_size).sum(-1)
    scale = grid.scale
    if scale.shape[-1] == 1:
        image = levels @ hessian
        best = (image * problem.weight).sum(-1, keepdim=True) / (image * levels).sum(-1, keepdim=True)
    else:
        best, residual = scale.clone(), (problem.weight - matrix.weight) @ hessian
        for _ in range(3):
            slope = grouped(residual * levels, grid.format.group_size).sum(-1)
            direction = torch.where(energy > 0, slope / energy, 0)
            change = grid.by_column(direction, columns) * levels
            image = change @ hessian
            length = ((slope * direction).sum(-1) / (image * change).sum(-1)).nan_to_num(0, 0, 0)[..., None]
            best.addcmul_(direction, length)
            residual.addcmul_(image, length, value=-1)
    return replace(matrix, grid=grid.rescaled(torch.where(best * scale.sign() > 0, best, scale), problem.storage))
