"""The stages of a run, in their order. Each changes the model through the edit log, and returns what it found."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..budget.closeness_search import ClosenessSearch
from ..budget.search import Choice, Scores, SearchSpace
from ..budget.speed_check import MOST_ATTEMPTS, SpeedCheck
from ..config.settings import searches_for_closeness
from ..errors import warn
from ..fitting.correction import correct
from ..fitting.loop import Guidance, solve_layers
from ..fitting.removal import Cuts, cut_at_once, remove_units
from ..fitting.sparing import spared_levels
from ..fitting.tuning.loop import tune
from ..layers.kinds import Layer
from ..report import Report
from .estimate import Rates, announce, expect_fitting
from .judging import judge
from .planning import Job
from .reporting import Fitted, report_of
from .scoring import priced, priced_at_once, scored


def compress(job: Job) -> Report:
    space = priced_at_once(job)
    rates = announce(job, space)
    space = space or priced(job)
    cuts = None if job.structure.free else remove_units(job.run, job.structure)  # a budget scores what they leave
    scores = scored(job, space) if space else Scores({}, {})
    fit, speed = partial(_fit, job, rates, cuts, scores), dict[str, Any]()
    if space is None:
        fitted = fit(Choice({}, job.plan.levels))
    elif searches_for_closeness(job.run.config):
        fitted, speed = _fit_to_a_closeness(job, fit, space, scores)
    elif job.run.config.budget and job.run.config.budget.runtime:
        fitted, speed = _fit_to_the_stopwatch(job, fit, space, scores)
    else:
        fitted = fit(space.choose(scores, space.limit))
    counts = job.structure.with_counts(fitted.choice.counts).counts
    return report_of(job, fitted, speed, judge(job.run, [block for block, n in counts.items() if n < block.count]))


def _fit(job: Job, rates: Rates, cuts: Cuts | None, scores: Scores, choice: Choice) -> Fitted:
    """Cut the model, unless that has been done, and then solve it."""
    cuts = cuts or _cut(job, scores, choice)
    run = replace(job.run, work=cuts.work)
    levels = {layer: level for layer, level in choice.levels.items() if layer.parameter.numel() and not level.is_dense}
    if job.menus:
        expect_fitting(job, rates, levels, cuts, is_probed=scores.guidance.output_hessians is not None)
    spared = spared_levels(run, levels)
    levels = {layer: level for layer, level in (levels | spared).items() if not level.is_dense}
    layers = cuts.with_records(solve_layers(run, levels, job.plan.tables, _guidance(cuts, scores)))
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
    reference, known = cuts.guidance.reference, scores.guidance.output_hessians
    if reference is None or known is None:
        return scores.guidance

    def narrowed(layer: Layer, upcoming: Sequence[Layer]) -> Tensor | None:
        hessian, kept = known(layer, upcoming), reference.kept_outputs.get(layer.module)
        if hessian is None or kept is None:
            return hessian
        return hessian[kept] if len(hessian) > 1 else hessian[:, kept][:, :, kept]  # only a depthwise one has groups

    return replace(cuts.guidance, output_hessians=narrowed)


def _fit_to_the_stopwatch(
    job: Job, fit: Callable[[Choice], Fitted], space: SearchSpace, scores: Scores
) -> tuple[Fitted, dict[str, Any]]:
    """Fit the model and time it. One that is slower than its budget asks is fitted again, under a tighter limit."""
    run, check = job.run, SpeedCheck(job.run, space, job.timed)
    limit, unfitted = check.rehearsed_limit(scores, job.plan.tables), len(run.edits)
    for attempts_left in reversed(range(MOST_ATTEMPTS)):
        fitted = fit(space.choose(scores, limit))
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


def _fit_to_a_closeness(
    job: Job, fit: Callable[[Choice], Fitted], space: SearchSpace, scores: Scores
) -> tuple[Fitted, dict[str, Any]]:
    """Fit the model and compare it. Only the first may give way to a smaller one, so that a search stays short."""
    run, search = job.run, ClosenessSearch(job.run, space, scores)
    unfitted = len(run.edits)
    fitted = fit(search.first_choice())
    for attempt in range(1, MOST_ATTEMPTS):
        choice = search.after(fitted.choice, may_grow=attempt == 1)
        if choice is None:
            break
        run.progress.say(
            f"For that closeness, {choice.reduction:.2f}x fits better than {fitted.choice.reduction:.2f}x."
        )
        run.edits.rollback(unfitted)
        fitted = fit(choice)
    is_timed = run.config.budget and run.config.budget.runtime
    return fitted, SpeedCheck(run, space, job.timed).time_result() if is_timed else {}
