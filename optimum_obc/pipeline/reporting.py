"""A job in words: its plan before the work, and its `Report` after it."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from ..budget.search import Choice
from ..checkpoint.history import describe_model
from ..fitting import sparing
from ..fitting.correction import Correction
from ..fitting.tuning.loop import Tuning
from ..report import Report
from ..report.record import LayerReport
from ..report.units import table
from .estimate import estimate
from .judging import Verdict
from .planning import Job
from .scoring import priced_at_once

T = TypeVar("T")
_LONG = 24  # lines


@dataclass(frozen=True)
class Fitted:
    """What the stages found, in one attempt at a model."""

    choice: Choice
    layers: dict[str, LayerReport]
    spared: list[str]  # the layers that a fixed range would harm
    shapes: dict[str, dict[str, Any]]
    correction: Correction
    tuning: Tuning


def describe_plan(job: Job) -> str:
    plan, structure = job.plan, job.structure
    levels = (plan.tables | plan.levels).items()
    facts = {
        x.name: ("by budget" if x in job.menus else str(level), "x".join(map(str, x.parameter.shape)))
        for x, level in levels
    }
    rows = [["layer", "level", "shape"], *([name, *own] for name, own in _alike_together(facts))]
    lines = [f"Skipped {name}: {reason}." for name, reason in _alike_together(plan.skipped)]
    lines += [f"Cannot cut {name}: {reason}." for name, reason in structure.refused.items()]
    for block, count in structure.counts.items():
        after = count if block in structure.shares else "as many as the budget chooses"
        lines.append(f"The {block.unit} before {block.consumer.name}: {block.count} -> {after}.")
    expected = estimate(job, priced_at_once(job))  # which refuses a budget that is out of reach
    closing = filter(None, [str(job.run.data.summary), expected.advice, str(expected)])
    return "\n".join([*table(rows, 3), "", *lines, *closing])


def _alike_together(facts: Mapping[str, T]) -> list[tuple[str, T]]:
    """In a long list, layers that differ only in their numbers share a line."""
    alike = defaultdict(list)
    for name, own in facts.items():
        alike[re.sub(r"(?<!\w)\d+(?!\w)", "*", name) if len(facts) > _LONG else name, own].append(name)
    return [(f"{pattern} ({len(names)})" if names[1:] else names[0], own) for (pattern, own), names in alike.items()]


def report_of(job: Job, fitted: Fitted, speed: dict[str, Any], verdict: Verdict) -> Report:
    run, budget, summary = job.run, job.run.config.budget, job.run.data.summary
    reduction, size = job.dense_costs.reached(run.model)
    if budget and budget.metric == "latency":
        reduction["latency"] = speed["speed_up"] if speed else fitted.choice.reduction
    unchanged = "the budget leaves it dense" if budget else "its settings leave it dense"
    skipped = job.plan.skipped | {layer.name: unchanged for layer in job.plan.levels}
    skipped = {name: reason for name, reason in skipped.items() if name not in fitted.layers}
    skipped |= dict.fromkeys(fitted.spared, sparing.REASON)
    starts = {layer.name: use.first for layer, use in run.survey.uses.items()}
    return Report(
        layers=dict(sorted(fitted.layers.items(), key=lambda item: starts.get(item[0], 0))),
        skipped=fitted.correction.refused | skipped | job.structure.refused,
        reduction=reduction,
        size=size,
        correction=fitted.correction.kind,
        tuned=fitted.tuning.is_kept,
        divergence=fitted.correction.divergence | fitted.tuning.divergence,
        samples=summary.samples,
        seconds=run.progress.seconds,
        columns=summary.columns,
        tokens=summary.tokens,
        batches=summary.batches,
        objective=run.objective,
        closeness=verdict.closeness.measures,
        closeness_interval=list(verdict.closeness.interval) if run.data.unseen else [],
        warning=verdict.warning,
        held_out=sum(batch.size for batch in run.data.unseen),
        shapes=fitted.shapes,
        speed=speed,
        model=describe_model(run.model),
        settings=repr(run.config),
    )
