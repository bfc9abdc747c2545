"""From a budget to a level for each layer."""

from collections.abc import Hashable
from dataclasses import dataclass

from ..config.level import Level
from ..data.calibration import CalibrationData
from ..errors import OBCError
from ..fitting.run import Run
from ..layers.kinds import Layer
from ..layers.plan import Plan
from . import knapsack
from .costs import Costs, DenseCosts, latency
from .menus import menu_for
from .scores import families, score_levels, scoring_batches

_COLLECTING_PASSES = 4  # what the Hessians of all the layers take


@dataclass(frozen=True)
class SearchSpace:
    """What each layer may choose from, and at what price."""

    menus: dict[Layer, list[Level]]
    prices: dict[Layer, list[float]]
    costs: Costs
    limit: float

    def typical_levels(self) -> dict[Layer, Level]:
        """Return a level from the middle of each menu, for the estimate, which comes before the choice."""
        return {layer: menu[len(menu) // 2] for layer, menu in self.menus.items()}

    def scoring_passes(self, data: CalibrationData) -> dict[Hashable, float]:
        """Return what scoring each layer takes, in passes over all the data."""
        scored = sum(batch.size for batch in scoring_batches(data))
        share = scored / (data.samples * (1 + data.augment))
        one_measurement = share / 2  # on average, half of the model is replayed from the cache
        collecting = _COLLECTING_PASSES / len(self.menus)
        passes: dict[Hashable, float] = {}
        for layer, menu in self.menus.items():
            measurements = sum(len(places) for _, places in families(menu))
            passes["scores", layer] = measurements * one_measurement + collecting
        return passes


def price_levels(run: Run, plan: Plan, dense_costs: DenseCosts) -> SearchSpace:
    """Price every layer's menu, and refuse a budget that cannot be met. The model must have its final shapes."""
    budget = run.config.budget
    assert budget
    menus = {layer: menu_for(run.config, layer) for layer in plan.levels}
    if budget.metric == "size":
        costs = dense_costs.bytes(run.model, menus, plan.tables)
    elif budget.metric != "latency":
        costs = dense_costs.operations(menus, with_bits=budget.metric == "bops")
    elif isinstance(budget.timings, dict):
        costs = latency(budget.timings, menus)
    else:
        from ..onnx.timing import measured_timings

        costs = latency(measured_timings(run, menus), menus)

    prices = {layer: [costs.of(layer, level) for level in menu] for layer, menu in menus.items()}
    least, limit = costs.fixed + sum(map(min, prices.values())), costs.dense / budget.reduction
    if least > limit * (1 + 1e-12):
        remedy = {"size": ", set embedding_bits", "latency": ", set ffn_sparsity"}.get(budget.metric, "")
        raise OBCError(
            f"A {budget.reduction:g}x reduction in {budget.metric} is out of reach: the best with these levels is "
            f"{int(100 * costs.dense / least) / 100:.2f}x. "
            f"Ask for less{remedy}, offer stronger levels, or ignore fewer layers."
        )
    return SearchSpace(menus, prices, costs, limit)


def choose_levels(run: Run, search_space: SearchSpace) -> tuple[dict[Layer, Level], float]:
    """Return the levels, and the reduction that they reach."""
    scores, prices = score_levels(run, search_space.menus), list(search_space.prices.values())
    chosen = knapsack.choose(
        prices, [scores[layer] for layer in search_space.menus], search_space.limit - search_space.costs.fixed
    )
    total = search_space.costs.fixed + sum(row[option] for row, option in zip(prices, chosen, strict=True))
    levels = {layer: menu[option] for (layer, menu), option in zip(search_space.menus.items(), chosen, strict=True)}
    return levels, search_space.costs.dense / total if total else float("inf")
