"""Quantization when the output Hessian couples the rows: a choice of grids, ADMM, descent, and a refit of scales."""

from dataclasses import replace

import torch
from torch import Tensor

from ..config.level import Level
from . import admm, rounding
from .grid import Grid, grouped
from .matrix import CompressedMatrix
from .problem import Problem
from .sweep import Sweeper

_BLOCK = 64  # columns whose gradient is computed together
_SCALE_STEPS = 6
_SHRINK = 0.95  # of GPTQ's best scale. Other rows make up for what is clipped, so a finer grid pays.


def is_gptq_enough(level: Level) -> bool:
    """Return whether the grid is so fine that ADMM would gain little, or little beside the inputs' rounding."""
    return bool(level.bits and level.bits >= (7 if level.activation_bits else 8))


def quantize(problem: Problem, start: CompressedMatrix, grid: Grid) -> CompressedMatrix:
    """Quantize `start` on a grid near `grid`. The result is never worse than GPTQ's."""
    by_gptq = rounding.round_on_grids(problem, Sweeper.by_diagonal(problem.curvature.damped), start, grid)
    assert by_gptq.grid
    if is_gptq_enough(problem.level):
        return by_gptq
    finer = by_gptq.grid.rescaled(by_gptq.grid.scale * _SHRINK, problem.storage)
    matrix = min(by_gptq, admm.quantize(problem, replace(by_gptq, grid=finer)), key=problem.loss)
    return min(matrix, descend(problem, refit_scales(problem, matrix)), key=problem.loss)


def descend(problem: Problem, matrix: CompressedMatrix) -> CompressedMatrix:
    """Move codes a column at a time. Where a column's moves would harm together, only its best one is made."""
    grid, hessian, coupling = matrix.grid, problem.curvature.damped, problem.output_hessian
    assert grid and coupling is not None
    columns = problem.weight.shape[-1]
    scale, zero = (tensor.expand_as(problem.weight) for tensor in grid.spread(columns))
    codes, error = matrix.entries.to(scale.dtype), matrix.weight - problem.weight
    room_below, room_above = -codes * matrix.mask, (grid.top - codes) * matrix.mask
    own_coupling = coupling.diagonal(dim1=1, dim2=2)[:, None]

    for first in range(0, columns, _BLOCK):
        block = slice(first, first + _BLOCK)
        # Each is [groups, columns of the block, rows].
        gradients = (error @ hessian[..., block]).mT @ coupling
        steps, lowest, highest = (tensor[..., block].mT.contiguous() for tensor in (scale, room_below, room_above))
        moves, inner = torch.zeros_like(gradients), hessian[:, block, block]
        for j in range(gradients.shape[1]):
            here = slice(j, j + 1)
            gradient, step, energy = gradients[:, here], steps[:, here], inner[:, here, here]
            curvature = own_coupling * energy
            move = (-gradient / (curvature * step)).round_().clamp_(lowest[:, here], highest[:, here])
            change = move * step
            gains = -change * (2 * gradient + curvature * change)
            best_gain, best_row = gains.max(2, keepdim=True)
            pull = change @ coupling
            together = -(change * (2 * gradient + energy * pull)).sum(2, keepdim=True) >= best_gain
            single = torch.zeros_like(move).scatter_(2, best_row, move.gather(2, best_row))
            single_pull = change.gather(2, best_row) * coupling.gather(1, best_row.expand_as(change))
            moves[:, here] = torch.where(together, move, single)
            gradients.baddbmm_(inner[..., here], torch.where(together, pull, single_pull))
        codes[..., block] += moves.mT
        error[..., block] += (moves * steps).mT
    return CompressedMatrix(matrix.mask, codes.to(torch.uint8), grid)


def refit_scales(problem: Problem, matrix: CompressedMatrix) -> CompressedMatrix:
    """Fit all the scales together to fixed codes, by conjugate gradients."""
    grid, columns = matrix.grid, problem.weight.shape[-1]
    assert grid and problem.output_hessian is not None
    levels = matrix.entries - grid.spread(columns)[1]

    def by_scale(values: Tensor) -> Tensor:
        return grouped(values * levels, grid.group_size).sum(-1)

    inputs = problem.curvature.damped.diagonal(dim1=1, dim2=2)[:, None]
    energy = by_scale(levels * inputs) * problem.output_hessian.diagonal(dim1=1, dim2=2)[..., None]
    preconditioner = torch.where(energy > 0, 1 / energy, 0)
    scale, slope = grid.scale.clone(), by_scale(problem.times_hessians(problem.weight - matrix.weight))
    direction = slope * preconditioner
    size = (slope * direction).sum()
    for _ in range(_SCALE_STEPS):
        image = by_scale(problem.times_hessians(replace(grid, scale=direction).spread(columns)[0] * levels))
        length = (size / (direction * image).sum()).nan_to_num(0, 0, 0)
        scale += length * direction
        slope -= length * image
        previous, size = size, (slope.square() * preconditioner).sum()
        direction = slope * preconditioner + (size / previous).nan_to_num(0, 0, 0) * direction
    return replace(matrix, grid=grid.rescaled(torch.where(scale > 0, scale, grid.scale), problem.storage))
