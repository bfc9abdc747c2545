"""A budget's first two stages: its prices, and its scores."""

from dataclasses import replace

from ..budget import measured, predicted
from ..budget.latency import has_known_prices
from ..budget.search import Scores, SearchSpace, search_space
from ..budget.table_scores import table_scores
from ..fitting.removal import work_after_cuts
from ..fitting.run import Run
from ..layers.kinds import Layer
from ..structure.block import Block
from .planning import Job


def priced(job: Job) -> SearchSpace | None:
    """Return what the budget may choose from, if there is a budget. One that is out of reach is refused."""
    if not job.run.config.budget:
        return None
    return search_space(job.run, job.menus, job.plan.tables, job.structure, job.dense_costs, job.timed)


def priced_at_once(job: Job) -> SearchSpace | None:
    """Return the budget's search space, unless pricing it means timing layers, which has to wait for the estimate."""
    return priced(job) if not job.timed or has_known_prices(job.run, job.menus, job.structure, job.timed) else None


def scored(job: Job, space: SearchSpace) -> Scores:
    """Return the harm of each option.

    Only a latency budget marks the harmless ones, which it takes even if it need not.
    """
    run = _scoring_run(job)
    with run.progress.timed("budget"), run.edits.trial():
        is_predicted = _is_predicted(run, space)
        if is_predicted:
            scores = predicted.predict_scores(run, space.menus, _offers(job, space))
        else:
            space.apply_shapes({})
            scores = measured.measure_scores(run, space.menus, space.counts)
        of_tables = {table: table_scores(run, table, menu, is_predicted) for table, menu in space.table_menus.items()}
    scores = replace(scores, levels=scores.levels | of_tables)
    return scores if job.timed else replace(scores, harmless=frozenset())


def unscored(job: Job, space: SearchSpace) -> list[Layer]:
    """Return the layers whose scores the work directory lacks."""
    run = _scoring_run(job)
    if _is_predicted(run, space):
        stores = predicted.score_stores(run.work, space.menus, _offers(job, space))
    else:
        stores = measured.score_stores(run, space.menus, space.counts)
    return [layer for layer, store in stores.items() if not store.exists()]


def _scoring_run(job: Job) -> Run:
    """A budget that chooses no shapes scores the model that the config's own cuts leave."""
    return job.run if job.structure.free else replace(job.run, work=work_after_cuts(job.run, job.structure))


def _offers(job: Job, space: SearchSpace) -> dict[Block, list[int]]:
    """If a budget chooses any shapes, it also chooses the units of the blocks whose size the config fixes."""
    return {block: [job.structure.counts[block]] for block in job.structure.shares if space.counts} | space.counts


def _is_predicted(run: Run, space: SearchSpace) -> bool:
    """Scores that an earlier release began to measure are measured to the end."""
    was_measured = any(store.exists() for store in measured.score_stores(run, space.menus, space.counts).values())
    return predicted.can_predict(run, space.menus) and not was_measured
