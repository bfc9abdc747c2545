"""The level database: any level of one layer, from one greedy run for each kind of pattern, or from a draft."""

from dataclasses import replace

import torch
from torch import Tensor

from ..calibration.inputs import ObservedInputs
from ..config.level import InputFormat, Level
from ..distributed import SINGLE_PROCESS
from ..fitting.problem import ProblemBuilder
from ..layers.kinds import Layer
from ..layers.state import header_for
from ..solvers import admm, exact
from ..solvers.exact import Ranking
from ..solvers.matrix import CompressedMatrix
from ..solvers.methods import solve
from ..solvers.output_hessian import diagonal_of
from ..solvers.problem import Problem
from ..solvers.recipe import Solver
from ..storage.packed import pack
from ..storage.work import Entry, WorkStore


def stored_ranking(work: WorkStore, layer: Layer, level: Level, device: torch.device) -> Ranking | None:
    entry = _store(work, layer, level).read() if level.has_free_zeros and level.method != "fast" else None
    return entry and Ranking(entry.tensors["order"].to(device, torch.int32), entry.tensors["losses"].to(device))


def _is_ranked(problem: Problem) -> bool:
    return problem.recipe.solver in (Solver.EXACT, Solver.REFINED)


def _store(work: WorkStore, layer: Layer, level: Level) -> WorkStore:
    return work.under("ranking", layer.name, level.block_size, level.damping)


class LevelDatabase:
    """One layer, compressed to each level of its menu.

    These only serve for scoring, so GPTQ stands in for the slower quantizers.
    """

    def __init__(self, layer: Layer, observed: ObservedInputs, problems: ProblemBuilder, work: WorkStore) -> None:
        self._layer, self._observed, self._problems, self._work = layer, observed, problems, work
        self._rankings: dict[tuple[int, float], Ranking] = {}
        self._patterns: dict[tuple[Level, InputFormat | None], CompressedMatrix] = {}

    def pruning_losses(self, levels: list[Level]) -> list[float]:
        """Return the layer's loss at levels that differ only in sparsity. This costs next to nothing."""
        problem = self._problem(levels[0])
        if not _is_ranked(problem):  # so take each weight's loss on its own
            steps = problem.weight.square() * problem.curvature.damped.diagonal(dim1=1, dim2=2)[:, None]
            if problem.output_hessian is not None:
                steps *= diagonal_of(problem.output_hessian, len(steps))
            steps = steps.unflatten(2, (-1, levels[0].block_size)).sum(3).flatten().sort().values
        else:
            losses = self._ranking(problem).losses
            steps = losses.flatten()[losses.cummax(1).values.flatten().argsort(stable=True)]
        totals = steps.double().cumsum(0)
        return [float(totals[max(0, level.zeros(problem.weight.numel()) // level.block_size - 1)]) for level in levels]

    def tensors(self, level: Level) -> dict[str, Tensor]:
        """Return the layer at this level, ready for `fitting.layer.apply`."""
        layer_problem = self._problems.build(self._layer, level, self._observed)
        problem = self._problem(level)
        matrix = self._pruned(problem)
        if level.bits:
            mask = matrix.mask if level.format and level.format.has_zero else problem.support
            matrix = problem.curvature.sweeper.round(matrix.weight, mask, problem.searched_grid(matrix.weight))
        matrix = layer_problem.restored(matrix)
        header = header_for(self._layer, level)
        packed = pack(matrix, replace(header, activation=self._observed.grid_for(self._layer, level)))
        return {"packed": packed, **layer_problem.shift(matrix.weight)}

    def _problem(self, level: Level) -> Problem:
        """Levels are only compared here, so `G` is not tempered, which would take an eigendecomposition for each."""
        layer_problem = self._problems.build(self._layer, level, self._observed)
        return layer_problem.problem if layer_problem.gains is None else layer_problem.weighted()

    def _pruned(self, problem: Problem) -> CompressedMatrix:
        level = problem.level
        if level.has_free_zeros and _is_ranked(problem):
            whole = replace(problem, processes=SINGLE_PROCESS)
            mask = exact.mask_from(whole, self._ranking(problem))
            return CompressedMatrix(mask, admm.fit(whole, mask, problem.weight, tolerance=1e-3))
        pattern = Level(
            level.sparsity, level.block_size, method=level.method.replace("refined", "exact"), damping=level.damping
        )
        key = pattern, level.input_format if level.activation_scheme != "static" else None  # a smoothing changes it
        if key not in self._patterns:
            recipe = replace(
                problem.recipe, level=pattern, format=None, solver=Solver.EXACT if _is_ranked(problem) else Solver.ADMM
            )
            self._patterns[key] = solve(replace(problem, recipe=recipe))
        return self._patterns[key]

    def _ranking(self, problem: Problem) -> Ranking:
        """Run the greedy loop on every row to its end, so that the ranking serves any menu."""
        level, processes = problem.level, problem.processes
        key = level.block_size, level.damping
        if key not in self._rankings:
            ranking = stored_ranking(self._work, self._layer, level, problem.weight.device)
            if ranking is None:
                processes = processes if problem.weight.shape[1] >= processes.size else SINGLE_PROCESS
                weight, support = (
                    processes.part(tensor, 1).contiguous() for tensor in (problem.weight, problem.support)
                )
                mine = exact.rank(
                    replace(problem, weight=weight, support=support, processes=processes), to_the_end=True
                )
                ranking = Ranking(*(processes.cat(t.unflatten(0, weight.shape[:2]), 1).flatten(0, 1) for t in mine))
                order = ranking.order.short() if ranking.order.shape[1] < 1 << 15 else ranking.order
                _store(self._work, self._layer, level).write(Entry({"order": order, "losses": ranking.losses}, {}))
            self._rankings[key] = ranking
        return self._rankings[key]
