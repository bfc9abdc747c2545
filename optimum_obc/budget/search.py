"""From a budget and its scores to a size for each block, and a level for each layer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..batches.batch import Batch
from ..config.level import Level
from ..config.settings import budgets_a_gguf_file
from ..errors import OBCError
from ..fitting.loop import Guidance
from ..fitting.removal import Selection
from ..fitting.run import Run
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..structure.block import Block
from ..structure.plan import StructurePlan
from . import knapsack
from .costs import Costs, DenseCosts
from .gguf_size import gguf_costs
from .latency import latency_prices
from .menus import Menus, menu_for, tied_layers
from .shapes import Counts, LevelScores, ShapeSearch, offered_counts

_REMEDIES = {"size": ", set embedding_bits", "latency": ', pass levels="structured"'}


@dataclass(frozen=True)
class Scores:
    """The harm of each option, when it alone is taken. They serve any reduction."""

    levels: dict[Layer, LevelScores]
    sizes: dict[Block, dict[int, float]]
    selections: dict[Block, dict[int, Selection]] = field(default_factory=dict)  # at each size, if scoring chose them
    guidance: Guidance = Guidance()
    sensitivities: dict[Layer, float] = field(default_factory=dict)  # the harm of unit noise on each output, if known
    harmless: frozenset[Layer] = frozenset()  # to which a fine grid does next to no harm


@dataclass(frozen=True)
class Choice:
    counts: Counts  # of the blocks that the config leaves free
    levels: dict[Layer, Level]
    cost: float = 0.0
    reduction: float = 1.0
    harm: float = 0.0  # the sum of its scores


@dataclass(frozen=True)
class SearchSpace:
    """What each layer and block may choose from, and at what price."""

    menus: Menus
    counts: dict[Block, list[int]]  # on offer to each free block
    structure: StructurePlan
    edits: EditLog  # of the model, on which shapes are tried
    costs: Callable[[], Costs]  # at the model's shapes of the moment
    limit: float = 0.0  # the cost that the budget allows. Without a reduction, it is the dense one.
    floor: float = 0.0  # the lowest cost on offer
    table_menus: Menus = field(default_factory=dict)
    ties: Sequence[Sequence[Layer]] = ()  # layers that have to choose alike

    def apply_shapes(self, counts: Counts) -> None:
        """Cut the free blocks to these sizes, and the others to the config's, with any of their units."""
        if self.structure.free:  # or else the others have been cut for good
            self.structure.with_counts(counts).apply_shapes(self.edits)

    def choose(self, scores: Scores, limit: float) -> Choice:
        counts = self._choose_shapes(scores, limit) if self.counts else {}
        with self.edits.trial():
            self.apply_shapes(counts)
            costs, prices = self.costs(), self._prices()
            harms = {x: list(own.at(x.parameter.numel() / max(own.size, 1))) for x, own in scores.levels.items()}
        tied = {layer for members in self.ties for layer in members}
        choosers = [*self.ties, *([layer] for layer in prices if layer not in tied)]
        cost_rows, harm_rows = (
            [list(np.sum([rows[x] for x in own], 0)) for own in choosers] for rows in (prices, harms)
        )
        options = knapsack.choose(cost_rows, harm_rows, limit - costs.fixed)
        chosen = {layer: option for members, option in zip(choosers, options, strict=True) for layer in members}
        cost = costs.fixed + sum(prices[layer][option] for layer, option in chosen.items())
        levels = {layer: menu[chosen[layer]] for layer, menu in (self.menus | self.table_menus).items()}
        harm = sum(harms[layer][option] for layer, option in chosen.items())
        harm += sum(scores.sizes[block][count] for block, count in counts.items())
        return Choice(counts, levels, cost, costs.dense / cost if cost else float("inf"), float(harm))

    def after_harmless_steps(self, scores: Scores) -> tuple["SearchSpace", Scores]:
        """Return both without the choice of leaving a layer in floats, wherever a harmless level is cheaper."""
        menus, levels = dict(self.menus), dict(scores.levels)
        with self.edits.trial():
            self.apply_shapes({})
            prices = self._prices()
        for layer in scores.harmless:
            options = list(zip(menus[layer], prices[layer], strict=True))
            fine = min(price for level, price in options if level.is_fine_alone)
            kept = [place for place, (level, price) in enumerate(options) if not (level.is_dense and price > fine)]
            menus[layer], levels[layer] = [menus[layer][place] for place in kept], levels[layer].only(kept)
        return replace(self, menus=menus), replace(scores, levels=levels)

    def _prices(self) -> dict[Layer, list[float]]:
        costs = self.costs()
        return {
            layer: [costs.of(layer, level) for level in menu] for layer, menu in (self.menus | self.table_menus).items()
        }

    def _least(self, counts: Counts) -> float:
        """Return the lowest cost that these sizes allow."""
        with self.edits.trial():
            self.apply_shapes(counts)
            return self.costs().fixed + sum(map(min, self._prices().values()))

    def _choose_shapes(self, scores: Scores, limit: float) -> Counts:
        with self.edits.trial():
            self.apply_shapes({})
            costs, prices = self.costs(), self._prices()
            unit_costs = {block: self._unit_cost(block, costs.fixed) for block in self.counts}
        harms = {block: scores.sizes[block] for block in self.counts}
        search = ShapeSearch(harms, unit_costs, prices, scores.levels, costs.overheads)
        room = limit - costs.fixed + sum(cost * block.count for block, cost in unit_costs.items())
        for attempt in range(20):  # bytes are not quite in proportion to a shape, so the exact cost has the last word
            counts = search.choose(room)
            excess = self._least(counts) - limit
            if excess <= 0:
                return counts
            room -= excess * 1.5**attempt
        return {block: offered[0] for block, offered in self.counts.items()}

    def _unit_cost(self, block: Block, fixed: float) -> float:
        """Return what one unit costs outside the layers that have a menu."""
        fewest = next(filter(None, self.counts[block]))
        with self.edits.trial():
            StructurePlan({block: fewest}).apply_shapes(self.edits)
            return (fixed - self.costs().fixed) / max(1, block.count - fewest)


def search_space(
    run: Run,
    menus: Menus,
    tables: Mapping[Layer, Level],
    structure: StructurePlan,
    dense_costs: DenseCosts,
    timed: list[Batch],
) -> SearchSpace:
    """Price every menu, and refuse a budget that cannot be met. The model must still be dense."""
    budget = run.config.budget
    assert budget
    costs: Callable[[], Costs]
    table_menus: Menus = {}
    if budget.metric == "size" and budgets_a_gguf_file(run.config):
        table_menus = {table: menu_for(run.config, table) for table in tables}
        costs = partial(gguf_costs, run.model, run.processor, [*menus, *table_menus], dense_costs.size)
    elif budget.metric == "size":
        costs = partial(dense_costs.bytes, run.model, menus, tables)
    elif budget.metric == "latency":
        latency, menus = latency_prices(run, menus, tables, structure, timed)
        costs = latency.costs
    else:
        costs = partial(dense_costs.operations, menus, with_bits=budget.metric == "bops")

    counts = {x: offered_counts(x, menus[x.consumer], budget.metric == "latency") for x in structure.free}
    ties = [] if budget.metric == "latency" or counts else tied_layers(menus)
    space = SearchSpace(menus, counts, structure, run.edits, costs, table_menus=table_menus, ties=ties)
    with run.edits.trial():
        structure.with_counts({block: offered[0] for block, offered in counts.items()}).apply_shapes(run.edits)
        smallest, floor = costs(), costs().fixed + sum(map(min, space._prices().values()))
    limit = smallest.dense / (budget.reduction or 1)
    least = floor - sum(smallest.overheads.values())  # deep cuts may save those too: the stopwatch tells
    if budget.reduction and least > limit * (1 + 1e-12):
        has_shapes = budget.metric == "latency" and structure.free
        remedy = ", use larger batches" if has_shapes else _REMEDIES.get(budget.metric, "")
        raise OBCError(
            f"A {budget.reduction:g}x reduction in {budget.metric} is out of reach: the best with these levels is "
            f"{int(100 * smallest.dense / least) / 100:.2f}x. "
            f"Ask for less{remedy}, offer stronger levels, or ignore fewer layers."
        )
    return replace(space, limit=max(limit, floor), floor=floor)
