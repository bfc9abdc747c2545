"""The harm of each level of an embedding or a head. One level is tried on the model, and the others follow from it."""

from ..config.level import Level
from ..fitting.run import Run
from ..fitting.tables import TableRounder
from ..layers.kinds import Layer
from ..storage.work import Entry
from .measured import scoring_batches
from .shapes import LevelScores

_SAMPLED_ROWS = 512  # of an embedding. The mean error of so many rows is within a few percent of all rows'.
# The level that is measured lies this far from the mildest to the coarsest. A milder one's error would be lost in
# 16-bit rounding.
_TRIED = 2 / 3


def table_scores(run: Run, table: Layer, menu: list[Level], is_predicted: bool) -> LevelScores:
    """A predicted harm is `tr(G Δ H Δᵀ)`: four times the KL divergence of all a sample's positions together."""
    with run.progress.task(("scores", table), f"scoring {table.name}"):
        entry = run.work.under("table", table.name, menu).read_or(
            lambda: Entry({}, {"scores": _harms(run, table, menu)})
        )
    unit = 4 * max(use.positions for use in run.survey.uses.values()) if is_predicted else 1
    return LevelScores.of(menu, [unit * harm for harm in entry.facts["scores"]], table.parameter.numel())


def _harms(run: Run, table: Layer, menu: list[Level]) -> list[float]:
    rounder, losses = TableRounder(run, table), {}
    for level in menu:
        errors = [part.weight - rows for rows, part in rounder.round(level, max(1, table.shape[1] // _SAMPLED_ROWS))]
        losses[level] = sum(float((x * (x if rounder.hessian is None else x @ rounder.hessian)).sum()) for x in errors)
    tried = sorted(menu, key=losses.__getitem__)[round(_TRIED * (len(menu) - 1))]
    meter = run.meter(scoring_batches(run.model, run.data), len(run.edits))
    with run.edits.trial():
        rounder.install(tried, run.edits)
        harm = meter.measure()
    return [harm * losses[level] / (losses[tried] or 1) for level in menu]
