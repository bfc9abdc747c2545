"""From a budget to a size for each block, and a level for each layer."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial

from ..config.level import Level
from ..config.settings import wants_shapes_by_budget
from ..data.batch import Batch
from ..data.calibration import spaced
from ..errors import OBCError
from ..fitting.estimate import Work, coupled_flops, solver_flops
from ..fitting.run import Run
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..layers.plan import Plan
from ..structure.block import Block
from ..structure.plan import StructurePlan
from . import knapsack
from .costs import Costs, DenseCosts, Latency
from .database import is_nested
from .menus import menu_for
from .onnx_timing import measured_timings
from .runtime_timing import runtime_latency
from .scores import SHAPE_ANCHORS, families, score_levels, score_shapes, scoring_batches
from .shapes import LevelScores, ShapeSearch, offered_counts
from .torch_timing import torch_timings

_COLLECTING_PASSES = 4  # what the Hessians of all the layers take
_RANKING_UNITS = 30.0  # flops for each cubed column, to rank a block's units and refit a few of its sizes
_TIMED_BATCHES = 4
_REMEDIES = {"size": ", set embedding_bits", "latency": ', pass levels="structured"'}


@dataclass
class SearchSpace:
    """What each layer and block may choose from, and at what price."""

    menus: dict[Layer, list[Level]]
    counts: dict[Block, list[int]]
    costs: Callable[[], Costs]  # at the model's shapes of the moment
    limit: float
    floor: float = 0.0  # the lowest cost that it allows
    scores: dict[Layer, LevelScores] = field(default_factory=dict)
    harms: dict[Block, dict[int, float]] = field(default_factory=dict)

    def prices(self) -> dict[Layer, list[float]]:
        costs = self.costs()
        return {layer: [costs.of(layer, level) for level in menu] for layer, menu in self.menus.items()}

    def least(self, edits: EditLog, counts: dict[Block, int], with_overheads: bool = True) -> float:
        """Return the lowest cost that these sizes allow."""
        with edits.trial():
            StructurePlan(counts).apply_shapes(edits)
            costs = self.costs()
            total = costs.fixed + sum(map(min, self.prices().values()))
            return total if with_overheads else total - sum(costs.overheads.values())

    def typical_levels(self) -> dict[Layer, Level]:
        """Return a level from the middle of each menu, for the estimate, which comes before the choice."""
        return {layer: menu[len(menu) // 2] for layer, menu in self.menus.items()}

    def scoring_work(self, run: Run) -> dict[Hashable, Work]:
        """Return what scoring each layer and each block takes."""
        data = run.data
        scored = sum(batch.size for batch in scoring_batches(run.model, data))
        share = scored / (data.samples * (1 + data.augment))
        one_measurement = share / 2  # on average, half of the model is replayed from the cache
        collecting = _COLLECTING_PASSES / len(self.menus)
        work: dict[Hashable, Work] = {}
        for layer, menu in self.menus.items():
            measured = [levels[place] for levels, places in families(menu) for place in places]
            drafts = _drafting_flops(run, layer, measured)
            work["scores", layer] = Work(len(measured) * one_measurement + collecting, drafts)
        for block in self.counts:
            cubes = _RANKING_UNITS * block.consumer.shape[2] ** 3
            work["scores", block] = Work(len(SHAPE_ANCHORS) * one_measurement + collecting, cubes)
        return work


def _drafting_flops(run: Run, layer: Layer, levels: list[Level]) -> float:
    """Return the work of solving these levels roughly, as `LevelDatabase` does."""
    if run.objective == "model":
        return sum(coupled_flops(layer.shape, level, is_draft=True) for level in levels)
    patterns = set()
    for level in levels:
        method = level.method.replace("refined", "exact")
        is_ranked = is_nested(level) and method == "exact"  # then one greedy run serves every share of zeros
        patterns.add(Level(0.5 if is_ranked else level.sparsity, level.block_size, method=method))
    return sum(solver_flops(layer.shape, pattern, run.resources.device_for(layer)) for pattern in patterns)


def price_levels(
    run: Run, plan: Plan, structure: StructurePlan, dense_costs: DenseCosts, batches: list[Batch]
) -> SearchSpace:
    """Price every menu, and refuse a budget that cannot be met. The model must have the config's own shapes.

    `batches` are those that a runtime is timed on.
    """
    budget = run.config.budget
    assert budget
    menus = {layer: menu_for(run.config, layer) for layer in plan.levels}
    costs: Callable[[], Costs]
    if budget.metric == "size":
        costs = partial(dense_costs.bytes, run.model, menus, plan.tables)
    elif budget.runtime and not budget.timings:
        latency, menus = runtime_latency(run, menus, list(structure.counts), batches)
        costs = latency.costs
    elif budget.metric == "latency":
        costs = _latency(run, menus, structure.free).costs
    else:
        costs = partial(dense_costs.operations, menus, with_bits=budget.metric == "bops")

    dense, is_timed = costs().dense, budget.metric == "latency"
    counts = {block: offered_counts(block, menus[block.consumer], is_timed) for block in structure.free}
    space = SearchSpace(menus, counts, costs, dense / budget.reduction)
    smallest = {block: offered[0] for block, offered in counts.items()}
    space.floor = space.least(run.edits, smallest)
    least = space.least(run.edits, smallest, with_overheads=False)  # deep cuts may save those too: the stopwatch tells
    if least > space.limit * (1 + 1e-12):
        raise OBCError(
            f"A {budget.reduction:g}x reduction in {budget.metric} is out of reach: the best with these levels is "
            f"{int(100 * dense / least) / 100:.2f}x. "
            f"Ask for less{_REMEDIES.get(budget.metric, '')}, offer stronger levels, or ignore fewer layers."
        )
    space.limit = max(space.limit, space.floor)
    return space


def _latency(run: Run, menus: dict[Layer, list[Level]], blocks: list[Block]) -> Latency:
    timings = run.config.budget and run.config.budget.timings
    if isinstance(timings, dict):
        return Latency(timings, menus, {})
    has_bits = any(level.bits for menu in menus.values() for level in menu)
    if wants_shapes_by_budget(run.config) and not has_bits:
        measure = partial(torch_timings, run.model, spaced(run.data.unpadded, _TIMED_BATCHES), menus, blocks)
        table, inside = run.resources.processes.on_main(measure)
        return Latency(table, menus, dict(zip(blocks, inside, strict=True)))
    return Latency(measured_timings(run, menus), menus, {})


def _score(run: Run, space: SearchSpace) -> None:
    """Score every layer's levels, unless that has been done."""
    if space.scores:
        return
    has_choices = any(len(menu) > 1 for menu in space.menus.values())
    scores = score_levels(run, space.menus) if has_choices else {layer: [0.0] for layer in space.menus}
    space.scores = {x: LevelScores.of(menu, scores[x], x.parameter.numel()) for x, menu in space.menus.items()}


def choose_shapes(run: Run, space: SearchSpace) -> dict[Block, int]:
    """Return how many units each free block keeps. The model must have the shapes that the config fixes."""
    _score(run, space)
    space.harms = space.harms or score_shapes(run, space.counts)
    fixed, unit_costs = space.costs().fixed, {}
    for block, offered in space.counts.items():
        fewest = next(filter(None, offered))
        with run.edits.trial():
            StructurePlan({block: fewest}).apply_shapes(run.edits)
            unit_costs[block] = (fixed - space.costs().fixed) / max(1, block.count - fewest)
    search = ShapeSearch(space.harms, unit_costs, space.prices(), space.scores, space.costs().overheads)
    room = space.limit - fixed + sum(cost * block.count for block, cost in unit_costs.items())
    for attempt in range(20):  # bytes are not quite in proportion to a shape, so the exact cost has the last word
        counts = search.choose(room)
        excess = space.least(run.edits, counts) - space.limit
        if excess <= 0:
            return counts
        room -= excess * 1.5**attempt
    return {block: offered[0] for block, offered in space.counts.items()}


def choose_levels(run: Run, space: SearchSpace) -> tuple[dict[Layer, Level], float]:
    """Return the levels, and the reduction that they reach. The model must have its final shapes."""
    _score(run, space)
    costs, prices = space.costs(), list(space.prices().values())
    scores = [list(own.at(layer.parameter.numel() / max(own.size, 1))) for layer, own in space.scores.items()]
    chosen = knapsack.choose(prices, scores, space.limit - costs.fixed)
    total = costs.fixed + sum(row[option] for row, option in zip(prices, chosen, strict=True))
    levels = {layer: menu[option] for (layer, menu), option in zip(space.menus.items(), chosen, strict=True)}
    return levels, costs.dense / total if total else float("inf")
