"""Quantization when the output Hessian couples the rows: ADMM, descent and, at few bits, a refit of the scales."""

from dataclasses import replace

import torch
from torch import Tensor

from ..number_formats import Grid, grouped
from . import admm, rounding
from .backends import backend_for
from .matrix import CompressedMatrix
from .problem import Problem

_SCALE_STEPS = 6  # of conjugate gradients, each of which costs half a step of ADMM
# Other weights make up for what is clipped, so a finer grid pays. These are shares of the searched and of GPTQ's scale.
_SHRINK, _SHRINK_AT_FEW_BITS = 0.9, 0.95


def quantize(problem: Problem, start: CompressedMatrix, grid: Grid) -> CompressedMatrix:
    """Quantize `start` on a grid near `grid`."""
    if not (problem.recipe.is_thorough or grid.format.is_coarse):
        return _improved(problem, problem.curvature.sweeper.round(start.weight, start.mask, grid), _SHRINK)
    matrix = _improved(problem, rounding.round_on_grids(problem, start, grid), _SHRINK_AT_FEW_BITS)
    descend = backend_for(problem.weight).descend
    return min(matrix, descend(problem, refit_scales(problem, matrix)), key=problem.loss)


def _improved(problem: Problem, by_gptq: CompressedMatrix, shrink: float) -> CompressedMatrix:
    """The result is never worse than GPTQ's."""
    assert by_gptq.grid
    finer = by_gptq.grid.rescaled(by_gptq.grid.scale * shrink, problem.storage)
    matrix = min(by_gptq, admm.quantize(problem, replace(by_gptq, grid=finer)), key=problem.loss)
    return backend_for(problem.weight).descend(problem, matrix, cycles=2)


def refit_scales(problem: Problem, matrix: CompressedMatrix) -> CompressedMatrix:
    """Fit all the scales together to fixed codes, by conjugate gradients."""
    grid, columns = matrix.grid, problem.weight.shape[-1]
    assert grid and problem.output_hessian is not None
    levels = grid.levels_of(matrix.entries)

    def by_scale(values: Tensor) -> Tensor:
        return grouped(values * levels, grid.format.group_size).sum(-1)

    inputs = problem.curvature.damped.diagonal(dim1=1, dim2=2)[:, None]
    energy = by_scale(levels * inputs) * problem.output_hessian.diagonal(dim1=1, dim2=2)[..., None]
    preconditioner = torch.where(energy > 0, 1 / energy, 0)
    scale, slope = grid.scale.clone(), by_scale(problem.times_hessians(problem.weight - matrix.weight))
    direction = slope * preconditioner
    size = (slope * direction).sum()
    for _ in range(_SCALE_STEPS):
        image = by_scale(problem.times_hessians(grid.by_column(direction, columns) * levels))
        length = (size / (direction * image).sum()).nan_to_num(0, 0, 0)
        scale += length * direction
        slope -= length * image
        previous, size = size, (slope.square() * preconditioner).sum()
        direction = slope * preconditioner + (size / previous).nan_to_num(0, 0, 0) * direction
    return replace(
        matrix, grid=grid.rescaled(torch.where(scale * grid.scale.sign() > 0, scale, grid.scale), problem.storage)
    )
