"""Scores as the paper has them: one layer alone takes a level, and the model runs.

Three things keep this cheap: a sample of the data, replaying the part of the model before the layer,
and measuring only a few of a run of sparsities. The others follow from their layer losses.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from torch import Tensor, nn

from ..batches.batch import Batch
from ..batches.calibration import CalibrationData, spaced
from ..calibration.closeness import DivergenceMeter
from ..calibration.fixed_ranges import MOST_HARM
from ..calibration.inputs import ObservedInputs, Wanted
from ..calibration.replay import Replay
from ..config.level import Level, families
from ..config.settings import level_for
from ..errors import OBCError, naming
from ..fitting.layer import apply, shift_output
from ..fitting.loop import Guidance
from ..fitting.problem import LayerProblem
from ..fitting.removal import rank_units, refitted
from ..fitting.run import Run
from ..layers.kinds import Layer
from ..storage.work import Entry, WorkStore
from ..structure.block import Block
from .database import LevelDatabase, stored_ranking
from .menus import Menus, harmless_among, has_choices, wanted_for_menu
from .search import Scores
from .shapes import LevelScores

ANCHORS = (0, 0.2, 0.4, 0.65)  # the levels that are measured, as shares of the way through a run of sparsities
SHAPE_ANCHORS = (0.15, 0.45, 0.75, 1)  # the same, through a block's sizes
_FEW_LEVELS, _FEW_ANCHORS = 8, (0.15, 0.6, 1)  # for a short run, whose last level is often chosen
_PREDICTIONS = 1024  # of a language model, which makes one for each token
_TINY = 1e-30  # keeps logarithms finite


def measure_scores(run: Run, menus: Menus, offers: Mapping[Block, list[int]]) -> Scores:
    harms = score_levels(run, menus) if has_choices(menus) else {layer: [0.0] for layer in menus}
    levels = {layer: LevelScores.of(menu, harms[layer], layer.parameter.numel()) for layer, menu in menus.items()}
    scores = Scores(levels, score_shapes(run, offers) if offers else {})
    scores = replace(scores, harmless=harmless_among(menus, harms, MOST_HARM / 3))
    if run.config.sequential or offers:  # then the layers will be solved for other problems than were ranked here
        return scores
    stored = Guidance(ranking_for=lambda x, level: stored_ranking(run.work, x, level, run.resources.device_for(x)))
    return replace(scores, guidance=stored)


def score_stores(run: Run, menus: Menus, offers: Mapping[Block, list[int]]) -> dict[Layer, WorkStore]:
    """Return where each layer keeps the scores of its levels, or those of its block's sizes if it has no choice."""
    return _shape_stores(run, offers) | (_level_stores(run, menus) if has_choices(menus) else {})


def scoring_batches(model: nn.Module, data: CalibrationData) -> list[Batch]:
    """Return about an eighth of the samples: at least 32, and at most 256. A language model needs fewer."""
    batches = data.unpadded
    samples = min(max(data.samples // 8, 32), 256)
    if getattr(model, "can_generate", bool)() and "input_ids" in data.typical.kwargs:
        enough = math.ceil(_PREDICTIONS / data.typical.kwargs["input_ids"].shape[-1])
        if enough < samples:
            samples, batches = enough, [part for batch in batches for part in batch.split(math.ceil(enough / 4))]
    return spaced(batches, math.ceil(samples * len(batches) / data.samples))


def anchored_families(menu: list[Level]) -> list[tuple[list[Level], list[int]]]:
    """Return runs of levels that differ only in sparsity, each with the places of those to measure."""
    result = []
    for levels in families(menu):
        count = len(levels)
        anchors = _FEW_ANCHORS if count <= _FEW_LEVELS else ANCHORS
        places = range(count) if count <= len(ANCHORS) + 1 else sorted({round(x * (count - 1)) for x in anchors})
        result.append((levels, list(places)))
    return result


class HarmMeter:
    """Measures how far the outputs move when one layer changes. Layers take their turns in the order they run."""

    def __init__(self, run: Run, layers: Sequence[Layer]) -> None:
        self._run, self._pending, self._dense_mark = run, [layer.module for layer in layers], len(run.edits)

    @cached_property
    def _bench(self) -> tuple[DivergenceMeter, Replay, float]:
        """It is set up only when needed, which a resumed run may never."""
        meter = self._run.meter(scoring_batches(self._run.model, self._run.data), self._dense_mark)
        return meter, Replay(self._run.model, meter.batches, self._run.resources.cache, self._pending), meter.measure()

    def harm(self, change: Callable[[], None]) -> float:
        meter, replay, dense = self._bench
        replay.advance(self._pending)

        def passes() -> float:
            total = meter.local_sum(replay.run)
            if math.isnan(total):
                raise OBCError("The model's outputs are NaN at one of its levels. Use float32, or a milder menu.")
            return total

        with self._run.edits.trial():
            change()
            return min(meter.mean(replay.attempt(passes)) - dense, 1e30)

    def finish(self, layer: Layer) -> None:
        self._pending.remove(layer.module)


def _level_stores(run: Run, menus: Menus) -> dict[Layer, WorkStore]:
    return {x: run.work.under("scores", run.loss_signature).under(x.name, menu) for x, menu in menus.items()}


def _shape_stores(run: Run, offers: Mapping[Block, list[int]]) -> dict[Layer, WorkStore]:
    """Return where the blocks' scores are kept. A level at 50% sparsity carries the damping into their keys."""
    work, names = run.work.under("scores", run.loss_signature), {block: block.consumer.name for block in offers}
    levels = {block: Level(0.5, damping=level_for(run.config, name).damping) for block, name in names.items()}
    return {block.consumer: work.under("shapes", name, levels[block], offers[block]) for block, name in names.items()}


def score_levels(run: Run, menus: Menus) -> dict[Layer, list[float]]:
    groups, stores = run.survey.groups(dict.fromkeys(menus)), _level_stores(run, menus)
    unscored = [group for group in groups if not all(stores[layer].exists() for layer in group)]
    meter, scores = HarmMeter(run, [layer for group in groups for layer in group]), {}

    wanted = {layer: wanted_for_menu(menu) for layer, menu in menus.items()}

    def harm(layer: Layer, solution: dict[str, Tensor]) -> float:
        return meter.harm(partial(apply, layer, run.survey.uses[layer], solution, run.edits))

    def score(layer: Layer, observed: Callable[[], ObservedInputs]) -> Entry:
        database = LevelDatabase(layer, observed(), run.problems(), run.work)
        with naming(layer.name):
            return Entry({}, {"scores": _score(database, menus[layer], partial(harm, layer))})

    for group, collect in run.collector().independently(groups, wanted, unscored):
        observed = cache(collect)
        for layer in group:
            with run.progress.task(("scores", layer), f"scoring {layer.name}"):
                scores[layer] = stores[layer].read_or(partial(score, layer, observed)).facts["scores"]
            meter.finish(layer)
    return scores


def score_shapes(run: Run, offers: Mapping[Block, list[int]]) -> dict[Block, dict[int, float]]:
    """Return the harm of each size on offer, when that block alone takes it."""
    stores, blocks = _shape_stores(run, offers), {block.consumer: block for block in offers}
    groups = [[layer] for group in run.survey.groups(dict.fromkeys(blocks)) for layer in group]
    unscored = [group for group in groups if not stores[group[0]].exists()]
    meter, harms = HarmMeter(run, [layer for (layer,) in groups]), {}

    def silence(layer: Layer, matrix: Tensor, shift: dict[str, Tensor]) -> None:
        run.edits.set(layer.module, layer.attribute, layer.from_matrix(matrix))
        shift_output(layer, run.survey.uses[layer], shift.get("shift"), run.edits)

    def harm(layer: Layer, matrix: Tensor, shift: dict[str, Tensor]) -> float:
        return meter.harm(partial(silence, layer, matrix, shift))

    def score(block: Block, observed: Callable[[], ObservedInputs]) -> Entry:
        layer = block.consumer
        problem = run.problems().build(layer, Level(damping=level_for(run.config, layer.name).damping), observed())
        return Entry({}, {"scores": _score_sizes(block, offers[block], problem, partial(harm, layer))})

    steps = run.collector().independently(groups, dict.fromkeys(blocks, Wanted(output_hessian=True)), unscored)
    for (layer,), collect in steps:
        block = blocks[layer]
        with run.progress.task(("scores", block), f"scoring the {block.unit} of {layer.name}"), naming(layer.name):
            entry = stores[layer].read_or(partial(score, block, collect))
        harms[block] = dict(zip(offers[block], entry.facts["scores"], strict=True))
        meter.finish(layer)
    return harms


def _score_sizes(
    block: Block, counts: list[int], layer_problem: LayerProblem, harm: Callable[..., float]
) -> list[float]:
    """Measure a few of the sizes, and estimate the others from their layer losses."""
    cuts = counts[-2::-1]  # from the mildest on, and without the whole block
    if not cuts:
        return [0.0]
    kept, losses = rank_units(block, cuts, layer_problem)
    places = sorted({round(share * (len(cuts) - 1)) for share in SHAPE_ANCHORS})
    places = list(range(len(cuts))) if block.groups or len(cuts) <= len(places) + 1 else places
    measured = [harm(*refitted(block, kept[place].nonzero()[:, 0], layer_problem)[1:]) for place in places]
    harms = measured if len(places) == len(cuts) else interpolate(losses, places, measured)
    return [*reversed(harms), 0.0]


def _score(database: LevelDatabase, menu: list[Level], harm: Callable[[dict[str, Tensor]], float]) -> list[float]:
    scores: dict[Level, float] = {}
    for levels, places in anchored_families(menu) if len(menu) > 1 else []:
        measured = [harm(database.tensors(levels[place])) for place in places]
        if len(places) < len(levels):
            measured = interpolate(database.pruning_losses(levels), places, measured)
        scores.update(zip(levels, measured, strict=True))
    return [scores.get(level, 0.0) for level in menu]


def interpolate(losses: list[float], places: list[int], measured: list[float]) -> list[float]:
    """Estimate each level's harm from its layer loss, along straight lines between their logarithms."""
    x = np.log(np.maximum(losses, _TINY))
    known, y = x[places], np.log(np.maximum.accumulate(np.maximum(measured, _TINY)))
    slope = np.clip((y[-1] - y[-2]) / max(known[-1] - known[-2], 1e-9), 1, 2)
    return list(
        map(float, np.exp(np.interp(x, known, y) + slope * np.maximum(x - known[-1], 0) + np.minimum(x - known[0], 0)))
    )
