"""The harm to the model's outputs when one layer alone takes a level.

Three things keep this cheap: a sample of the data, replaying the part of the model before the layer,
and measuring only a few of a run of sparsities. The others follow from their layer losses.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
from torch import Tensor

from ..calibration.closeness import DivergenceMeter, signature_of
from ..calibration.replay import Replay
from ..config.level import Level
from ..data.batch import Batch
from ..data.calibration import CalibrationData, spaced
from ..errors import OBCError, naming
from ..fitting.layer import apply
from ..fitting.run import Run
from ..layers.kinds import Layer
from ..storage.work import Entry
from .database import LevelDatabase, is_nested

ANCHORS = (0, 0.2, 0.4, 0.65)  # the levels that are measured, as shares of the way through a run of sparsities
_TINY = 1e-30


def scoring_batches(data: CalibrationData) -> list[Batch]:
    """Return about an eighth of the samples: at least 32, and at most 256."""
    batches = data.unpadded
    samples = min(max(data.samples // 8, 32), 256)
    return spaced(batches, math.ceil(samples * len(batches) / data.samples))


def families(menu: list[Level]) -> list[tuple[list[Level], list[int]]]:
    """Return runs of levels that differ only in sparsity, each with the places of those to measure."""
    runs = defaultdict(list)
    for level in menu:
        if not level.is_dense:
            runs[replace(level, sparsity=0.5) if is_nested(level) else level].append(level)
    result = []
    for levels in runs.values():
        count = len(levels)
        places = (
            range(count) if count <= len(ANCHORS) + 1 else sorted({round(share * (count - 1)) for share in ANCHORS})
        )
        result.append((sorted(levels, key=lambda level: level.zero_share), list(places)))
    return result


def score_levels(run: Run, menus: Mapping[Layer, list[Level]]) -> dict[Layer, list[float]]:
    work = run.work.under("scores", signature_of(run.loss, run.model, run.data.typical) if run.work.folder else "")
    stores = {layer: work.under(layer.name, menu) for layer, menu in menus.items()}
    groups = run.survey.groups(dict.fromkeys(menus))
    unscored = [group for group in groups if not all(stores[layer].exists() for layer in group)]
    pending = [layer.module for group in groups for layer in group]
    since = len(run.edits)

    @cache
    def bench() -> tuple[DivergenceMeter, Replay, float]:
        meter = run.meter(scoring_batches(run.data), since)
        return meter, Replay(run.model, meter.batches, run.resources.cache, pending), meter.measure()

    def harm(layer: Layer, tensors: dict[str, Tensor]) -> float:
        meter, replay, dense = bench()
        replay.advance(pending)

        def passes() -> float:
            total = meter.local_sum(replay.run)
            if math.isnan(total):
                raise OBCError("The model's outputs are NaN at one of its levels. Use float32, or a milder menu.")
            return total

        with run.edits.trial():
            apply(layer, run.survey.uses[layer], tensors, run.edits)
            return min(meter.mean(replay.attempt(passes)) - dense, 1e30)

    scores = {}
    for group, gather in run.collector().independently(groups, menus, unscored):
        observed = cache(gather)
        for layer in group:
            with run.progress.task(("scores", layer), f"scoring {layer.name}"):
                if (entry := stores[layer].read()) is None:
                    database = LevelDatabase(layer, observed(), run.problems(), run.work)
                    with naming(layer.name):
                        entry = Entry({}, {"scores": _score(database, menus[layer], partial(harm, layer))})
                    stores[layer].write(entry)
            scores[layer] = entry.facts["scores"]
            pending.remove(layer.module)
    return scores


def _score(database: LevelDatabase, menu: list[Level], harm: Callable[[dict[str, Tensor]], float]) -> list[float]:
    scores: dict[Level, float] = {}
    for levels, places in families(menu) if len(menu) > 1 else []:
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
    return list(map(float, np.exp(np.interp(x, known, y) + slope * np.maximum(x - known[-1], 0))))
