"""The solvers under an output Hessian, against the same problem written out as one Kronecker product."""

import itertools
from dataclasses import replace

import pytest
import torch

from optimum_obc.config.level import Level
from optimum_obc.solvers import admm, coupled_descent, coupled_rounding
from optimum_obc.solvers.hessian import invert
from optimum_obc.solvers.matrix import CompressedMatrix
from optimum_obc.solvers.methods import solve
from optimum_obc.solvers.problem import Problem
from optimum_obc.solvers.recipe import Objective, Recipe, Solver
from optimum_obc.solvers.units import refit_columns, removal_order

from . import printed
from .test_methods import draw_settings, holds_grid, holds_pattern


def coupled(level, rows=12, columns=24, seed=0):
    weight, hessian = printed.random_layer(rows, columns, seed)
    coupling = printed.damped(printed.random_layer(1, rows, seed + 100)[1])[None]
    curvature = invert(hessian[None], 0.01, double=True)
    recipe = Recipe(level, level.format, Solver.ADMM, Objective.FULL)
    problem = Problem(weight[None], weight[None] != 0, curvature, recipe, torch.float64, output_hessian=coupling)
    return problem, torch.kron(coupling[0], curvature.damped[0])


def loss(weight, problem, kronecker):
    error = (weight - problem.weight).flatten()
    return float(error @ kronecker @ error)


def rounded(problem):
    grid = problem.searched_grid(problem.weight)
    return CompressedMatrix(problem.support, grid.encode(problem.weight), grid)


@pytest.mark.parametrize("seed", range(16))
def test_any_level_holds_and_beats_the_layers_own_solution(seed):
    level = Level(**draw_settings(seed), method="fast")
    problem, kronecker = coupled(level, columns=48, seed=seed)
    ours, uncoupled = solve(problem), solve(replace(problem, output_hessian=None))
    assert holds_pattern(ours.weight, level) and holds_grid(ours.weight, level)
    assert problem.loss(ours) == pytest.approx(loss(ours.weight, problem, kronecker))
    assert problem.loss(ours) < problem.loss(uncoupled)


def test_weights_on_a_mask_are_the_least_squares_ones():
    problem, kronecker = coupled(Level(0.5))
    mask = torch.rand(problem.weight.shape) < 0.5
    kept, expected = mask.flatten(), torch.zeros(mask.numel(), dtype=torch.float64)
    expected[kept] = torch.linalg.solve(kronecker[kept][:, kept], (kronecker @ problem.weight.flatten())[kept])
    torch.testing.assert_close(admm.fit(problem, mask, problem.weight, 2000, 1e-22).flatten(), expected)


@pytest.mark.parametrize("tile", [3, 128])
def test_descent_ends_where_no_single_code_can_improve(tile, monkeypatch):
    problem, kronecker = coupled(Level(bits=3), 5, 70)
    monkeypatch.setattr(coupled_descent, "_TILE", tile)
    matrix = rounded(problem)
    for _ in range(60):
        before, matrix = problem.loss(matrix), coupled_descent.descend(problem, matrix)
        assert problem.loss(matrix) <= before
    for row, column, move in itertools.product(range(5), range(70), (-1, 1)):
        codes = matrix.entries.long()
        codes[0, row, column] = min(7, max(0, codes[0, row, column] + move))
        assert loss(matrix.grid.decode(codes), problem, kronecker) >= problem.loss(matrix) * (1 - 1e-12)


@pytest.mark.parametrize("group_size", [None, 12])
def test_scales_are_the_least_squares_ones(group_size):
    problem, kronecker = coupled(Level(bits=4, group_size=group_size), 3)
    matrix = rounded(problem)
    units = torch.eye(matrix.grid.scale.numel(), dtype=torch.float64).view(-1, *matrix.grid.scale.shape)
    basis = torch.stack([replace(matrix.grid, scale=unit).decode(matrix.entries).flatten() for unit in units])
    expected = torch.linalg.solve(basis @ kronecker @ basis.T, basis @ kronecker @ problem.weight.flatten())
    torch.testing.assert_close(coupled_rounding.refit_scales(problem, matrix).grid.scale.flatten(), expected)


@pytest.mark.parametrize("size", [1, 4])
def test_units_go_in_the_order_that_brute_force_finds(size):
    problem, kronecker = coupled(Level(0.5), 4, 72)
    columns = torch.randperm(72).view(-1, size)
    order, losses = removal_order(problem, columns, len(columns) - 2)

    def loss_with(units):
        kept, weight = columns[units].flatten(), torch.zeros_like(problem.weight)
        weight[..., kept] = refit_columns(problem, kept)
        assert problem.times_hessians(weight - problem.weight)[..., kept].abs().max() < 1e-8
        return loss(weight, problem, kronecker)

    units = list(range(len(columns)))
    for gone, total in zip(order.tolist(), losses.tolist(), strict=True):
        options = {unit: loss_with([other for other in units if other != unit]) for unit in units}
        assert gone == min(options, key=options.get) and total == pytest.approx(options[gone])
        units.remove(gone)
