"""The stages of a run, in their order. Each changes the model through the edit log, and returns what it found."""

from dataclasses import replace
from typing import Any

from ..budget.measured import measure_scores
from ..budget.search import Choice, Scores, SearchSpace, search_space
from ..budget.speed_check import MOST_ATTEMPTS, SpeedCheck
from ..data.calibration import spaced
from ..errors import warn
from ..fitting.correction import MOST_HELD, correct
from ..fitting.loop import solve_layers
from ..fitting.removal import Cuts, remove_units
from ..fitting.run import Run
from ..fitting.tuning.loop import tune
from ..report import Report
from .estimate import announce, expect_fitting
from .planning import Job
from .reporting import Fitted, report_of


def compress(job: Job) -> Report:
    announce(job)
    space = priced(job)
    cuts = None if job.structure.free else remove_units(job.run, job.structure)  # a budget scores what they leave
    speed: dict[str, Any] = {}
    if space is None:
        fitted = _fit(job, cuts, Choice({}, job.plan.levels))
    elif job.run.config.budget and job.run.config.budget.runtime:
        fitted, speed = _fit_to_the_stopwatch(job, cuts, space, _scores(job, cuts, space))
    else:
        fitted = _fit(job, cuts, space.choose(_scores(job, cuts, space), space.limit))
    return report_of(job, fitted, speed, _closeness(job.run))


def priced(job: Job) -> SearchSpace | None:
    """Return what the budget may choose from, if there is a budget. One that is out of reach is refused."""
    if not job.run.config.budget:
        return None
    return search_space(job.run, job.menus, job.plan.tables, job.structure, job.dense_costs, job.timed)


def _scores(job: Job, cuts: Cuts | None, space: SearchSpace) -> Scores:
    run = replace(job.run, work=cuts.work) if cuts else job.run
    with run.progress.timed("budget"), run.edits.trial():
        space.apply_shapes({})
        return measure_scores(run, space.menus, space.counts)


def _fit(job: Job, cuts: Cuts | None, choice: Choice) -> Fitted:
    """Cut the model, unless that has been done, and then solve it."""
    expect_fitting(job, choice)
    cuts = cuts or remove_units(job.run, job.structure.with_counts(choice.counts))
    run = replace(job.run, work=cuts.work)
    levels = {layer: level for layer, level in choice.levels.items() if layer.parameter.numel() and not level.is_dense}
    layers = cuts.layers | solve_layers(run, levels, job.plan.tables, choice.ranking_for)
    correction = correct(run)
    tuning = tune(run, layers)
    return Fitted(choice, layers, cuts.shapes, correction, tuning)


def _fit_to_the_stopwatch(
    job: Job, cuts: Cuts | None, space: SearchSpace, scores: Scores
) -> tuple[Fitted, dict[str, Any]]:
    """Fit the model and time it. One that is slower than its budget asks is fitted again, under a tighter limit."""
    run, check = job.run, SpeedCheck(job.run, space, job.timed)
    limit, unfitted = check.rehearsed_limit(scores, job.plan.tables), len(run.edits)
    for attempts_left in reversed(range(MOST_ATTEMPTS)):
        fitted = _fit(job, cuts, space.choose(scores, limit))
        speed = check.time_result()
        reached = speed["speed_up"]
        if reached >= check.wanted:
            break
        if not attempts_left or limit <= space.floor:
            warn(f"The model is {reached:.2f}x as fast in {speed['runtime']}, and not the {check.wanted:g}x asked for.")
            break
        run.progress.say(f"That is only {reached:.2f}x as fast, so the budget is tightened.")
        run.edits.rollback(unfitted)
        limit = check.next_limit([(fitted.choice.cost, reached)])
    return fitted, speed


def _closeness(run: Run) -> dict[str, float]:
    """Compare the result with the dense model on the samples held out, or else on some calibration samples."""
    batches = run.data.held_out or spaced(run.data.divided()[1] or run.data.unpadded, MOST_HELD)
    with run.progress.task("closeness", "comparing with the original"), run.progress.timed("closeness"):
        return run.meter(batches).closeness()
