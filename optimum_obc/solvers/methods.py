"""The solvers that a recipe can name, each put together from the parts beside this file."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..distributed import SINGLE_PROCESS
from ..number_formats import Grid
from . import admm, coupled_rounding, exact, rounding
from .matrix import CompressedMatrix
from .output_hessian import block_size, smaller_blocks
from .problem import Problem
from .recipe import Objective, Solver

Rounder = Callable[[Problem, CompressedMatrix, Grid], CompressedMatrix]


def solve(problem: Problem, ranking: exact.Ranking | None = None) -> CompressedMatrix:
    """Compress the whole of a layer. The problem's processes share out the rows, and everyone gets all of them.

    A `ranking` from an earlier run on the same problem saves the greedy loop.
    """
    processes, recipe = problem.processes, problem.recipe
    if not recipe.level.changes_weights:
        return CompressedMatrix(problem.support, exact.refit(problem, problem.support))
    are_tied = problem.output_hessian is not None or (recipe.format and recipe.format.ties_rows)
    if are_tied or recipe.solver is Solver.SWEEP or problem.weight.shape[1] < processes.size:
        # One sweep is not worth sharing out. Everyone takes rank 0's result, since processors round differently.
        result = _solved(replace(problem, processes=SINGLE_PROCESS), ranking)
        return result.map(lambda x: processes.on_main(x.cpu).to(x.device)) if processes.size > 1 else result

    def part(tensor: Tensor) -> Tensor:
        return processes.part(tensor, 1).contiguous()

    if ranking:
        groups = len(problem.weight)
        ranking = exact.Ranking(*(part(t.unflatten(0, (groups, -1))).flatten(0, 1) for t in ranking))
    mine = replace(problem, weight=part(problem.weight), support=part(problem.support))
    return _solved(mine, ranking).map(lambda tensor: processes.cat(tensor, 1))


def _solved(problem: Problem, ranking: exact.Ranking | None) -> CompressedMatrix:
    solver = problem.recipe.solver
    if solver is Solver.SWEEP:
        return _rounded(problem, _pruned_by_admm(problem), swept)
    if solver is Solver.ADMM:
        rounder: Rounder = rounding.quantize if problem.output_hessian is None else coupled_rounding.quantize
        return _rounded(problem, _pruned_by_admm(problem), rounder)
    if problem.level.sparsity:
        pruned = exact.prune(problem, ranking)
    else:
        pruned = CompressedMatrix(problem.support, exact.refit(problem, problem.support))
    if solver is Solver.EXACT:
        return _rounded(problem, pruned, exact.quantize)
    if not problem.level.sparsity:
        return _rounded(problem, pruned, _exact_and_polished)
    rival = _better(problem, pruned, admm.prune(problem))
    if not problem.recipe.format:
        return rival
    return _better(problem, _rounded(problem, pruned, exact.quantize), _rounded(problem, rival, rounding.quantize))


def _pruned_by_admm(problem: Problem) -> CompressedMatrix:
    if problem.level.sparsity:
        return admm.prune(problem)
    if problem.processes.sum((~problem.support).count_nonzero()):
        return CompressedMatrix(problem.support, admm.fit(problem, problem.support, problem.weight))
    return CompressedMatrix(problem.support, problem.weight)


def _rounded(problem: Problem, start: CompressedMatrix, rounder: Rounder) -> CompressedMatrix:
    """Round floats, if the recipe has a format. A grid's offsets are taken off the weights, so no rounder sees them."""
    if not problem.recipe.format:
        return start
    grid = problem.searched_grid(start.weight)
    if grid.offset is None:
        return rounder(problem, start, grid)
    offset = grid.by_column(grid.offset, start.weight.shape[-1])
    shifted = replace(problem, weight=problem.weight - offset), replace(start, entries=start.entries - offset)
    result = rounder(*shifted, replace(grid, offset=None))
    assert result.grid
    return replace(result, grid=replace(result.grid, offset=grid.offset))


def swept(problem: Problem, start: CompressedMatrix, grid: Grid) -> CompressedMatrix:
    """Run one sweep of GPTQ, on both sides if the recipe says so."""
    blocks = problem.output_hessian if problem.recipe.objective is Objective.BLOCKS else None
    if blocks is not None:
        size = block_size(blocks.shape[-1])
        blocks = smaller_blocks(blocks, size) if size > 1 else None
    return problem.curvature.sweeper.round(start.weight, start.mask, grid, blocks)


def _exact_and_polished(problem: Problem, start: CompressedMatrix, grid: Grid) -> CompressedMatrix:
    return rounding.quantize(problem, start, grid, exact.quantize(problem, start, grid))


def _better(problem: Problem, first: CompressedMatrix, second: CompressedMatrix) -> CompressedMatrix:
    """Choose the better solution: row by row under N:M, and otherwise whole, since rows differ in their zeros."""
    if problem.level.n_of_m and not (first.grid and first.grid.format.ties_rows):
        return problem.best(first, second)
    return second if problem.loss(second) < problem.loss(first) else first
