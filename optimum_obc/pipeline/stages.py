"""The stages of a run, in their order. Each changes the model through the edit log, and returns what it found."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..budget.closeness_search import MOST_FITS, ClosenessSearch
from ..budget.search import Choice, Scores, SearchSpace
from ..budget.speed_check import MOST_ATTEMPTS, SpeedCheck
from ..calibration.agreement import Closeness
from ..calibration.gradients import Sensitivity
from ..calibration.judge import Judge, Reference
from ..config.settings import searches_for_closeness
from ..fitting.correction import correct
from ..fitting.loop import Guidance, solve_layers
from ..fitting.removal import Cuts, cut_at_once, remove_units
from ..fitting.sparing import spared_levels
from ..fitting.tuning.loop import tune
from ..layers.kinds import Layer
from ..report import Report
from ..solvers.output_hessian import diagonal_of
from .estimate import Rates, announce, expect_fitting
from .judging import closeness_now, judge_for, verdict_on
from .planning import Job
from .reporting import Fitted, report_of
from .scoring import priced, priced_at_once, scored


class Outcome(NamedTuple):
    report: Report
    is_missed: bool  # whether it is not what was asked for. The report's warning then says how.
    reference: Reference


class _Attempt(NamedTuple):
    """The last attempt at a model, with what was measured on it."""

    fitted: Fitted
    speed: dict[str, Any] = {}
    too_slow: str = ""
    closeness: Closeness | None = None


def compress(job: Job) -> Outcome:
    run, budget, space = job.run, job.run.config.budget, priced_at_once(job)
    rates = announce(job, space)
    space = space or priced(job)
    cuts = None if job.structure.free else remove_units(run, job.structure)  # a budget scores what they leave
    scores = scored(job, space) if space else Scores({}, {})
    fit, judge = partial(_fit, job, rates, cuts, scores), judge_for(run)
    if space is None or budget is None:
        last = _Attempt(fit(Choice({}, job.plan.levels)))
    elif searches_for_closeness(run.config):
        last = _fit_to_a_closeness(job, fit, space, scores, judge)
    elif budget.runtime:
        last = _fit_to_the_stopwatch(job, fit, *space.after_harmless_steps(scores))
    else:
        space, scores = space.after_harmless_steps(scores)
        last = _Attempt(fit(space.choose(scores, space.limit)))

    counts = job.structure.with_counts(last.fitted.choice.counts).counts
    cut = [block for block, count in counts.items() if count < block.count]
    verdict = verdict_on(run, judge, last.closeness or closeness_now(run, judge), cut, last.too_slow)
    return Outcome(report_of(job, last.fitted, last.speed, verdict), verdict.is_missed, judge.reference())


def _fit(job: Job, rates: Rates, cuts: Cuts | None, scores: Scores, choice: Choice) -> Fitted:
    """Cut the model, unless that has been done, and then solve it."""
    cuts = cuts or _cut(job, scores, choice)
    run = replace(job.run, work=cuts.work)
    tables = {table: choice.levels.get(table, level) for table, level in job.plan.tables.items()}
    levels = {
        x: level for x, level in choice.levels.items() if x not in tables and x.parameter.numel() and not level.is_dense
    }
    if job.menus:
        expect_fitting(job, rates, levels, cuts, is_probed=scores.guidance.sensitivities is not None)
    spared = spared_levels(run, levels)
    levels = {layer: level for layer, level in (levels | spared).items() if not level.is_dense}
    layers = cuts.with_records(solve_layers(run, levels, tables, _guidance(cuts, scores)))
    correction = correct(run)
    tuning = tune(run, layers)
    return Fitted(choice, layers, [layer.name for layer in spared], cuts.shapes, correction, tuning)


def _cut(job: Job, scores: Scores, choice: Choice) -> Cuts:
    structure = job.structure.with_counts(choice.counts)
    if not scores.selections:
        return remove_units(job.run, structure)
    return cut_at_once(job.run, {block: scores.selections[block][n] for block, n in structure.counts.items()})


def _guidance(cuts: Cuts, scores: Scores) -> Guidance:
    """Scoring's output Hessians serve again, without the outputs that the cuts have removed."""
    reference, known = cuts.guidance.reference, scores.guidance.sensitivities
    if reference is None or known is None:
        return scores.guidance

    def narrowed(layer: Layer, upcoming: Sequence[Layer]) -> Sensitivity:
        (hessian, weights), kept = known(layer, upcoming), reference.kept_outputs.get(layer.module)
        if hessian is None or kept is None:
            return Sensitivity(hessian, weights)
        kept = kept.to(hessian.device)
        if len(hessian) > 1:  # a cut goes through its blocks, so only their diagonal is left
            return Sensitivity(diagonal_of(hessian, 1)[0, kept, None], weights)
        return Sensitivity(hessian[:, kept][:, :, kept], weights)

    return replace(cuts.guidance, sensitivities=narrowed)


def _fit_to_the_stopwatch(job: Job, fit: Callable[[Choice], Fitted], space: SearchSpace, scores: Scores) -> _Attempt:
    """Fit the model and time it. One that is too slow is fitted again, and so is a first one that is far too fast."""
    run, check = job.run, SpeedCheck(job.run, space, job.timed)
    choice, unfitted = space.choose(scores, check.rehearsed_limit(scores, job.plan.tables)), len(run.edits)
    for attempt in range(1, MOST_ATTEMPTS + 1):
        fitted, speed = fit(choice), check.time_result()
        reached = speed["speed_up"]
        is_off = reached < check.wanted or (attempt == 1 and check.is_far_beyond(speed))
        if not is_off or attempt == MOST_ATTEMPTS:
            break
        with run.edits.undone(unfitted):
            choice = space.choose(scores, check.next_limit([(fitted.choice.cost, reached)]))
        if choice == fitted.choice:
            break
        run.progress.say(f"That is {reached:.2f}x as fast, so the model is fitted again, nearer to {check.wanted:g}x.")
        run.edits.rollback(unfitted)
    return _Attempt(fitted, speed, check.shortfall(speed))


def _fit_to_a_closeness(
    job: Job, fit: Callable[[Choice], Fitted], space: SearchSpace, scores: Scores, judge: Judge
) -> _Attempt:
    """Fit the model and compare it. Only the first may give way to a smaller one, so that a search stays short."""
    run, search = job.run, ClosenessSearch(job.run, space, scores, judge)
    choice: Choice | None = search.first_choice()
    unfitted, fits = len(run.edits), 0
    while choice:
        run.edits.rollback(unfitted)
        fitted, fits = fit(choice), fits + 1
        closeness = closeness_now(run, judge)
        choice = search.after(fitted.choice, closeness, may_grow=fits == 1) if fits < MOST_FITS else None
        if choice:
            run.progress.say(
                f"{fitted.choice.reduction:.2f}x has a closeness of {closeness.value:.4f}, "
                f"so {choice.reduction:.2f}x is fitted instead."
            )
    if not (run.config.budget and run.config.budget.runtime):
        return _Attempt(fitted, closeness=closeness)
    check = SpeedCheck(run, space, job.timed)
    speed = check.time_result()
    return _Attempt(fitted, speed, check.shortfall(speed), closeness)
