"""Making the figures in a manifest and a card those of the files beside them."""

from dataclasses import replace

import torch

from ..calibration.judge import Reference
from ..errors import OBCError
from ..report.units import describe_value
from .exports.base import Export, Reopener
from .history import History


def of_export(
    history: History, export: Export, reopen: Reopener | None, reference: Reference | None, force: bool
) -> History:
    """Return the history without the size and the speed of other files.

    An export that computes otherwise than the model is judged itself. Without a `reference`, it states no closeness.
    """
    if history.speed and history.speed["runtime"] not in export.runtimes:
        history = replace(history, speed={}, reduction=_without(history.reduction, "latency"))
    if export.name != "packed":
        history = replace(history, size={}, reduction=_without(history.reduction, "size"))
    if reopen is None or not history.closeness:
        return history
    if reference is None or not reference.samples:
        return history.with_closeness({}, [], 0, history.warning)

    with torch.no_grad():
        closeness = reference.closeness_of(reopen())
    wanted = (history.config["budget"] or {}).get("closeness") or 0
    warning = history.warning
    if (
        closeness.measures
        and not warning
        and (closeness.value < closeness.least_safe or closeness.interval[1] < wanted)
    ):
        found = describe_value(next(iter(closeness.measures)), closeness.value)
        warning = f"In the format {export.name!r}, the model is not close enough to the original: {found}."
        if history.needs_force and not force:
            raise OBCError(f'{warning} Use format="packed". To have it anyway, pass force=True, or --force.')
    held_out = history.held_out and reference.samples
    return history.with_closeness(closeness.measures, closeness.interval if held_out else [], held_out, warning)


def _without(values: dict[str, float], key: str) -> dict[str, float]:
    return {name: value for name, value in values.items() if name != key}
