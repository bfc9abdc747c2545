"""The three methods, each put together from the solvers beside this file."""

from dataclasses import replace

from torch import Tensor

from ..distributed import SINGLE_PROCESS
from . import admm, exact, rounding
from .grid import range_grid
from .matrix import CompressedMatrix
from .problem import Problem
from .sweep import Sweeper


def solve(problem: Problem, ranking: exact.Ranking | None = None) -> CompressedMatrix:
    """Compress the whole of a layer. The problem's processes share out the rows, and everyone gets all of them.

    A `ranking` from an earlier run on the same problem saves the greedy loop.
    """
    processes, level = problem.processes, problem.level
    if not level.changes_weights:
        return CompressedMatrix(problem.support, exact.refit(problem, problem.support))
    if problem.output_hessian is not None or problem.is_lenient:
        # Coupled rows cannot be shared out, and one sweep is not worth it.
        # Everyone takes rank 0's result, since processors round differently.
        result = _fast(replace(problem, processes=SINGLE_PROCESS))
        return (
            result.map(lambda tensor: processes.on_main(tensor.cpu).to(tensor.device)) if processes.size > 1 else result
        )
    if problem.weight.shape[1] < processes.size:
        problem, processes = replace(problem, processes=SINGLE_PROCESS), SINGLE_PROCESS

    def part(tensor: Tensor) -> Tensor:
        return processes.part(tensor, 1).contiguous()

    if ranking:
        groups = len(problem.weight)
        ranking = exact.Ranking(*(part(t.unflatten(0, (groups, -1))).flatten(0, 1) for t in ranking))
    mine = replace(problem, weight=part(problem.weight), support=part(problem.support))
    if level.method == "fast":
        result = _fast(mine)
    else:
        pruned, result = _exact(mine, ranking)
        if level.method == "refined":
            result = _refined(mine, pruned, result)
    return result.map(lambda tensor: processes.cat(tensor, 1))


def _exact(problem: Problem, ranking: exact.Ranking | None) -> tuple[CompressedMatrix, CompressedMatrix]:
    """Return the paper's result, before and after quantization."""
    if problem.level.sparsity:
        pruned = exact.prune(problem, ranking)
    else:
        pruned = CompressedMatrix(problem.support, exact.refit(problem, problem.support))
    if not problem.level.bits:
        return pruned, pruned
    return pruned, exact.quantize(problem, pruned, problem.searched_grid(pruned.weight))


def _refined(problem: Problem, pruned: CompressedMatrix, result: CompressedMatrix) -> CompressedMatrix:
    """Improve on the exact solver's `result`, which was `pruned` before it was quantized."""
    if not problem.level.sparsity:
        assert result.grid
        return rounding.quantize(problem, pruned, result.grid, result)
    rival = admm.prune(problem)
    if not problem.level.bits:
        return _better(problem, result, rival)
    rival = _better(problem, pruned, rival)
    return _better(problem, result, rounding.quantize(problem, rival, problem.searched_grid(rival.weight)))


def _fast(problem: Problem) -> CompressedMatrix:
    level = problem.level
    if level.sparsity:
        pruned = admm.prune(problem)
    elif problem.processes.sum((~problem.support).count_nonzero()):
        pruned = CompressedMatrix(problem.support, admm.fit(problem, problem.support, problem.weight))
    else:
        pruned = CompressedMatrix(problem.support, problem.weight)
    if not level.bits:
        return pruned
    if problem.is_lenient:
        grid = range_grid(pruned.weight, level.bits, level.symmetric, level.group_size, problem.storage)
        return Sweeper.by_diagonal(problem.curvature.damped).round(pruned.weight, pruned.mask, grid)
    from . import coupled_rounding  # loads Numba, which loading a checkpoint has no use for

    quantize = rounding.quantize if problem.output_hessian is None else coupled_rounding.quantize
    return quantize(problem, pruned, problem.searched_grid(pruned.weight))


def _better(problem: Problem, first: CompressedMatrix, second: CompressedMatrix) -> CompressedMatrix:
    """Choose the better solution: row by row under N:M, and otherwise whole, since rows differ in their zeros."""
    if problem.level.n_of_m:
        return problem.best(first, second)
    return second if problem.loss(second) < problem.loss(first) else first
