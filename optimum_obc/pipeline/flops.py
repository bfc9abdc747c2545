"""The arithmetic that one layer takes, in flops of a large matrix product. Slower kinds of work are weighted up.

The leading terms are counted. The weights are rough, and `benchmarks/models.py` sets their total beside real runs.
"""

import math

import torch

from ..solvers import admm
from ..solvers.recipe import Objective, Recipe, Solver

Shape = tuple[int, int, int]  # groups, rows, columns

_INVERSE, _EIGENVECTORS = 5.0, 12.0  # for each cubed row of a Hessian. The inverse is taken in float64.
_OVERHEAD, _GREEDY_OVERHEAD = 250, 500  # the work outside products, as if a layer had this many more columns
_GREEDY_RATE = 0.9  # the kernel's share of a matrix product's rate
_EARLY_STOP = 0.8  # pruning's share of the greedy loop's work
_POLISHING_PRODUCTS, _COUPLED_POLISHING_PRODUCTS = 30, 10  # after ADMM
_GRID_SEARCH, _SWEEP = 8000.0, 2500.0  # for each weight
_FORECAST = 1500.0  # for each weight


def of_hessian(groups: int, size: int, positions: float) -> float:
    """Only one triangle is computed."""
    return positions * groups * size * (1.2 * size + _OVERHEAD)


def of_drift(shape: Shape, positions: float) -> float:
    """The product of the inputs with their drift, which is taken at the outputs if those are much fewer."""
    groups, rows, d = shape
    return positions * groups * d * (2 * min(d, 2 * rows) + _OVERHEAD)


def of_inverse(shape: Shape) -> float:
    groups, _, d = shape
    return groups * d**2 * (_INVERSE * d + 4 * _OVERHEAD)


def of_table(shape: Shape) -> float:
    return _GRID_SEARCH * math.prod(shape)


def of_forecast(shape: Shape) -> float:
    """The forecast of a layer's levels, and the greedy run over its units."""
    groups, rows, d = shape
    return groups * (2 * d**3 + rows * d * (4 * (rows + d) + _FORECAST))


def of_one_sweep(shape: Shape) -> float:
    groups, rows, d = shape
    return groups * (2 * d**3 + rows * d * (8 * d + _SWEEP))


def of_solving(shape: Shape, recipe: Recipe, device: torch.device, processes: int) -> float:
    if not recipe.level.changes_weights:
        return of_one_sweep(shape)
    is_coupled = recipe.objective is Objective.FULL
    flops = _of_coupled_rows(shape, recipe) if is_coupled else _of_independent_rows(shape, recipe, device, processes)
    if recipe.solver is Solver.SWEEP:
        return flops + of_one_sweep(shape) * bool(recipe.format)
    return flops + (of_table(shape) + of_one_sweep(shape) * is_coupled) * bool(recipe.format)


def _of_independent_rows(shape: Shape, recipe: Recipe, device: torch.device, processes: int) -> float:
    (groups, rows, d), level = shape, recipe.level
    rows, flops = math.ceil(rows / processes) * groups, 0.0
    if recipe.solver in (Solver.EXACT, Solver.REFINED):  # a GPU runs every row to its end
        runs = (_EARLY_STOP if device.type == "cpu" else 1) * bool(level.sparsity) + bool(level.bits)
        flops += runs * rows * d**2 * (d + _GREEDY_OVERHEAD) / 3 / _GREEDY_RATE
    for kind in admm.kinds(recipe) if recipe.solver is not Solver.EXACT else ():
        stages, steps, *_ = admm.schedule(d, recipe, kind, is_coupled=False)
        products = stages * steps + _POLISHING_PRODUCTS
        flops += products * 2 * rows * d * (d + _OVERHEAD) + stages * 3 * groups * d**3
    return flops


def _of_coupled_rows(shape: Shape, recipe: Recipe) -> float:
    """Every process solves all the rows."""
    groups, rows, d = shape
    both_sides = 2 * groups * rows * d * (rows + d + _OVERHEAD)  # a product with each Hessian
    stages = (admm.schedule(d, recipe, kind, is_coupled=True).stages for kind in admm.kinds(recipe))
    products = sum(2 * count + _COUPLED_POLISHING_PRODUCTS for count in stages)
    return groups * _EIGENVECTORS * (d**3 + rows**3) + products * both_sides
