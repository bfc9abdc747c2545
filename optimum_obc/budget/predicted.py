"""Scores from one forward and one backward pass. The model is never run again, and no level is solved.

The passes give each layer's `H` and `G`. With `G` left at its own scale, `tr(G Δ H Δᵀ)` is the harm that a change
`Δ` does to the model's outputs, and so compares across layers. One greedy run gives it for every size of a block,
together with the units to keep. `solvers/forecast.py` gives it for zeros and rounding.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from statistics import median

import torch
from torch import Tensor

from ..calibration.closeness import divergence, has_gradient
from ..calibration.gradients import Sensitivity, has_output_hessian
from ..calibration.inputs import ObservedInputs
from ..calibration.resources import Resources
from ..config.level import Level
from ..config.settings import level_for
from ..errors import naming
from ..fitting.loop import Guidance
from ..fitting.problem import LayerProblem, damped_output_hessian
from ..fitting.recipes import needs_output_hessian
from ..fitting.removal import Selection, rank_units
from ..fitting.run import Run
from ..layers.kinds import Layer
from ..solvers.forecast import Forecast
from ..solvers.smoothing import per_column
from ..storage.spill import CachedTensor
from ..storage.work import Entry, WorkStore
from ..structure.block import Block
from .menus import Menus, harmless_among, has_choices, wanted_for_menu
from .search import Scores
from .shapes import LevelScores

Offers = Mapping[Block, list[int]]
_NEGLIGIBLE = 1e-9  # not zero, so that milder levels still score better than harsher ones
_HARMLESS_SHARE = 2e-3  # of the harm of an empty layer. In ResNet-50, int8 does from 0.00005 to 0.0012 of that.
_SELDOM_OPEN, _MOST_RARITY = 0.25, 100.0  # fitted on ResNet-20 and ResNet-50, whose last ReLU passes 0.03


def can_predict(run: Run, menus: Menus) -> bool:
    """Return whether gradients show the harm to every layer, and whether the solving will refit what is cut."""
    is_reached = all(map(has_output_hessian, menus)) and run.objective == "model"
    return is_reached and run.config.sequential and has_gradient(run.loss, run.model, run.data.trial)


def score_stores(work: WorkStore, menus: Menus, offers: Offers) -> dict[Layer, WorkStore]:
    """Return where each layer that has to be scored keeps its scores."""
    sizes = {block.consumer: counts for block, counts in offers.items()}
    scored = [x for x, menu in menus.items() if has_choices(menus) or x in sizes or needs_output_hessian(menu[0])]
    return {layer: work.under("predicted", layer.name, menus[layer], sizes.get(layer)) for layer in scored}


def predict_scores(run: Run, menus: Menus, offers: Offers) -> Scores:
    stores, blocks = score_stores(run.work, menus, offers), {block.consumer: block for block in offers}
    groups, shelf = run.survey.groups(dict.fromkeys(stores)), _Shelf(run.work, run.resources)
    unscored = [group for group in groups if not all(stores[layer].exists() for layer in group)]
    wanted, entries = {layer: wanted_for_menu(menus[layer]) for layer in stores}, {}

    def score(layer: Layer, observe: Callable[[], ObservedInputs]) -> Entry:
        observed, block = observe(), blocks.get(layer)
        if any(map(needs_output_hessian, menus[layer])):
            shelf.put(layer, Sensitivity(observed.output_hessians.get(layer), observed.weights))
        with naming(layer.name):
            return _score(run, layer, menus[layer], observed, block, offers[block] if block else [])

    for group, collect in run.collector().independently(groups, wanted, unscored):
        observe = cache(collect)
        for layer in group:
            with run.progress.task(("scores", layer), f"scoring {layer.name}"):
                entries[layer] = stores[layer].read_or(partial(score, layer, observe))

    # A layer that no gradient reaches, such as an unused pooler, counts for as much as a usual one.
    # A user's loss, though, says on purpose what does not matter.
    usual = median([entry.facts["energy"] for entry in entries.values() if entry.facts["energy"]] or [1.0])
    usual *= 1.0 if run.loss is divergence else _NEGLIGIBLE

    def harms(layer: Layer, kind: str) -> list[float]:
        if layer not in entries:
            return [0.0]
        energy = (entries[layer].facts["energy"] or usual) * _rarity(run, layer)
        return [share * energy for share in entries[layer].facts[kind]]

    return Scores(
        {layer: LevelScores.of(menu, harms(layer, "levels"), layer.parameter.numel()) for layer, menu in menus.items()},
        {block: dict(zip(counts, harms(block.consumer, "sizes"), strict=True)) for block, counts in offers.items()},
        {block: _selections(counts, entries[block.consumer]) for block, counts in offers.items()},
        Guidance(sensitivities=shelf.take),
        {x: own * _rarity(run, x) for x, entry in entries.items() if (own := entry.facts["sensitivity"])},
        harmless_among(menus, {layer: entry.facts["levels"] for layer, entry in entries.items()}, _HARMLESS_SHARE),
    )


def _rarity(run: Run, layer: Layer) -> float:
    """Return by how much a layer's harm exceeds its forecast.

    A ReLU that is seldom open passes only the largest outputs, and those lose far more than the mean one does.
    """
    return min(max(1.0, _SELDOM_OPEN / run.survey.uses[layer].open_share) ** 2, _MOST_RARITY)


def _score(
    run: Run, layer: Layer, menu: list[Level], observed: ObservedInputs, block: Block | None, counts: list[int]
) -> Entry:
    """Return the harm of each level and each size as a share of the `energy`, which is the harm of an empty layer."""
    problems = run.problems()
    layer_problem = problems.build(layer, Level(damping=level_for(run.config, layer.name).damping), observed)
    problem, raw = layer_problem.problem, observed.output_hessians.get(layer)
    curvature, groups, rows = problem.curvature, *layer.shape[:2]
    coupling = torch.ones(groups * rows, 1, 1) if raw is None else damped_output_hessian(raw, run.recipes.samples)
    forecast = Forecast(problem.weight, curvature.damped, coupling.to(problem.weight.device).to(problem.weight))
    energy = forecast.energy() or 1.0

    levels = [_forecast_loss(forecast, layer, level, observed, curvature.unit) / energy for level in menu]
    scale = 0.0 if raw is None else float(raw.diagonal(dim1=1, dim2=2).mean()) * curvature.unit  # that damping took out
    sensitivity = 2 * groups * rows * scale / curvature.unit  # 2 tr(G), since H is twice the inputs' mean square
    facts = {"energy": scale * energy, "levels": levels, "sensitivity": sensitivity}
    if block is None:
        return Entry({}, facts)
    kept, losses = rank_units(block, counts, layer_problem)
    return Entry({"kept": kept, **_mean_output(layer_problem)}, facts | {"sizes": [loss / energy for loss in losses]})


def _forecast_loss(forecast: Forecast, layer: Layer, level: Level, observed: ObservedInputs, unit: float) -> float:
    """`unit` is that of the Hessian."""
    if not level.input_format:
        return forecast.of_weights(level)

    def by_column(values: Tensor) -> Tensor:
        return per_column(values.repeat(len(layer.arguments)), layer.shape).to(forecast.device)

    grid, squared_errors, _ = observed.roundings[level.input_format]
    gains = by_column(grid.smoothing.gains) if grid.smoothing else 1.0
    return forecast.of_weights(level, gains) + forecast.of_input_noise(by_column(2 * squared_errors / unit))


def _mean_output(layer_problem: LayerProblem) -> dict[str, Tensor]:
    return layer_problem.shift(torch.zeros_like(layer_problem.problem.weight))


def _selections(counts: list[int], entry: Entry) -> dict[int, Selection]:
    """A block that loses all its units has nothing to refit, so its bias takes over their mean output."""
    kept, shift = entry.tensors["kept"], entry.tensors.get("shift")
    return {n: Selection(row.nonzero()[:, 0], None if n else shift) for n, row in zip(counts, kept, strict=True)}


class _Shelf:
    """Keeps what the backward passes found for the solving: in the work directory, or else for this run alone."""

    def __init__(self, work: WorkStore, resources: Resources) -> None:
        self._work, self._cache = work.under("output Hessians"), resources.shelf
        self._processes = resources.processes
        self._held: dict[Layer, dict[str, CachedTensor]] = {}

    def put(self, layer: Layer, sensitivity: Sensitivity) -> None:
        if sensitivity.hessian is None:
            return
        tensors = {"hessian": sensitivity.hessian}
        for rank, own in enumerate(self._processes.gather([x.cpu() for x in sensitivity.weights or ()])):
            tensors |= {str(rank + index * self._processes.size): weights for index, weights in enumerate(own)}
        if self._work.folder:
            self._work.under(layer.name).write(Entry(tensors, {}))
        else:
            self._held[layer] = {name: self._cache.put(tensor) for name, tensor in tensors.items()}

    def take(self, layer: Layer, upcoming: Sequence[Layer]) -> Sensitivity:
        entry = self._work.under(layer.name).read()
        tensors = entry.tensors if entry else {name: x.view() for name, x in self._held.get(layer, {}).items()}
        weights = [tensors[str(index)] for index in self._processes.share_of(range(len(tensors) - 1))]
        return Sensitivity(tensors.get("hessian"), weights or None)
