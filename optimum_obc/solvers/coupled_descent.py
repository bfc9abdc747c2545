"""Coordinate descent on codes, when the output Hessian couples the rows.

    for each weight (i, j) in turn:
        Ŵ[i, j] = the grid point nearest to Ŵ[i, j] + (G (W - Ŵ) H)[i, j] / (G[i, i] H[j, j])

Matrix products bring in the errors from outside a tile, and a compiled loop goes through the tile itself.
A cycle then costs half a step of ADMM.
"""

import numpy as np
import torch
from torch import Tensor

from .blas import Array, compiled
from .cpu_rounding import add_multiple
from .matrix import CompressedMatrix
from .problem import Problem
from .scores import nearest_level

_TILE = 128  # rows and columns. Its eight arrays of floats then take half a megabyte, and stay in cache.


def descend(problem: Problem, matrix: CompressedMatrix, cycles: int = 1) -> CompressedMatrix:
    grid, weight = matrix.grid, problem.weight
    assert grid and problem.output_hessian is not None
    of_rows, of_columns = map(_feedback, (problem.output_hessian, problem.curvature.damped))
    limits, table = [x.expand_as(weight) for x in grid.limits(matrix.mask)], grid.format.table(weight)
    rounded = matrix.weight.to(weight.dtype)
    error = weight - rounded
    for across in _tiles(weight.shape[2]) * cycles:
        by_columns, inner = error @ of_columns[:, across].mT, of_columns[:, across, across].mT
        for down in _tiles(weight.shape[1]):
            tile, pull = rounded[:, down, across], of_rows[:, down] @ by_columns
            operands = tile, pull, of_rows[:, down, down], inner, *(limit[:, down, across] for limit in limits), table
            values, *others = (np.array(x.numpy(), order="C") for x in operands)
            by_columns[:, down] += torch.from_numpy(_descend_in_tile(values, *others))
            tile.copy_(torch.from_numpy(values))
        error[..., across] = weight[..., across] - rounded[..., across]
    return CompressedMatrix(matrix.mask, grid.encode(rounded), grid)


def _feedback(hessian: Tensor) -> Tensor:
    return hessian / hessian.diagonal(dim1=1, dim2=2)[..., None]


def _tiles(size: int) -> list[slice]:
    return [slice(start, start + _TILE) for start in range(0, size, _TILE)]


@compiled
def _descend_in_tile(
    values: Array, pull: Array, of_rows: Array, inner: Array, step: Array, low: Array, high: Array, table: Array
) -> Array:
    """Move `values` in place, and return what that changes in `by_columns`. `pull` is how far each wants to move."""
    changes = np.zeros_like(values)
    for group in range(len(values)):
        for i in range(values.shape[1]):
            own, change = pull[group, i], changes[group, i]
            for earlier in range(i):
                add_multiple(own, of_rows[group, i, earlier], changes[group, earlier])
            for j in range(len(own)):
                steps = (values[group, i, j] + own[j] + change[j]) / step[group, i, j]
                value = nearest_level(steps, low[group, i, j], high[group, i, j], table) * step[group, i, j]
                if value != values[group, i, j]:
                    add_multiple(change, values[group, i, j] - value, inner[group, j])
                    values[group, i, j] = value
    return changes
