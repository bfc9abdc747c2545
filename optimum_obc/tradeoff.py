"""`sweep`: several budgets in one call, and a plot of what each costs in accuracy."""

import copy
import os
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from .batches.batch import Batch
from .calibration.closeness import Loss, divergence
from .compressor import Compressor
from .data.sources.source import Remembered
from .distributed import ProcessGroup
from .errors import OBCError
from .layers.calls import observable
from .layers.wrappers import bare_model
from .report import Report
from .report.curves import Curve, write_plot
from .storage.atomic import check_writable, user_path


@dataclass(frozen=True)
class Point:
    """One budget of a sweep.

    Attributes:
        asked: The reduction that was asked for.
        reached: The reduction that was reached.
        score: What `evaluate` returned, or else the divergence from the dense model.
        report: The report of that run.
    """

    asked: float
    reached: float
    score: float
    report: Report


def sweep(
    compressor: Compressor,
    data: Any,
    reductions: Iterable[float],
    *,
    evaluate: Callable[[nn.Module], float] | None = None,
    plot: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> list[Point]:
    """Meet the compressor's budget at each reduction, on copies of its model. Levels are scored only once.

    Args:
        compressor: Its config must have a budget, whose own reduction is not used.
        data: Calibration data, as for `compress`.
        reductions: Such as `[2, 3, 4]`.
        evaluate: Scores a compressed model. By default, its divergence from the dense model on
            some of the calibration samples.
        plot: Where to write the trade-off, as an SVG file.
        overwrite: Whether another file at `plot` is replaced, and not moved aside.
        **options: The keywords of `compress`.
    """
    budget = compressor.config.budget
    if budget is None:
        raise OBCError('A sweep needs a budget, such as OBCConfig(budget=Budget("flops", 2)).')
    factors = sorted(reductions)
    configs = [replace(compressor.config, budget=replace(budget, reduction=factor)) for factor in factors]
    if not configs:
        raise OBCError("A sweep needs some reductions, such as [2, 3, 4].")
    if plot:
        if Path(plot).suffix != ".svg":
            raise OBCError(f"The plot is an SVG file, so {plot} should end in .svg.")
        check_writable(user_path(plot).parent, "the plot")
    data, options["force"] = Remembered.of(data), True  # a poor point belongs to the curve

    points = []
    with tempfile.TemporaryDirectory(prefix="optimum-obc-") as scratch:
        work_dir = compressor._work_dir or scratch
        # The hardest goes first, so that one out of reach is refused before any work.
        for factor, config in zip(factors[::-1], configs[::-1], strict=True):
            model = copy.deepcopy(compressor.model)
            trial = Compressor(
                model, config, processor=compressor.processor, device=compressor._device, work_dir=work_dir
            )
            report = trial.compress(data, **options)
            score = (
                evaluate(model)
                if evaluate
                else _divergence(bare_model(model), bare_model(compressor.model), trial._examples, options.get("loss"))
            )
            points.append(Point(float(factor), report.reduction[budget.metric], float(score), report))
    points.reverse()
    if plot and ProcessGroup.launched().is_main:
        curve = Curve("", [(point.reached, point.score) for point in points])
        y_label = "Score" if evaluate else "Divergence from the dense model"
        write_plot(plot, [curve], f"Reduction in {budget.metric}", y_label, overwrite)
    return points


def _divergence(model: nn.Module, dense: nn.Module, batches: list[Batch], loss: Loss | None) -> float:
    with observable(model), observable(dense):
        total = sum(float((loss or divergence)(batch.run(model), batch.run(dense))) * batch.size for batch in batches)
    return total / sum(batch.size for batch in batches)
