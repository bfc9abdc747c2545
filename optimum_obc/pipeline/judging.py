"""The last stage: how close the result is to the original, and a warning if that is not close enough."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torch import nn

from ..calibration.agreement import Closeness, Predictions, Tally
from ..calibration.fixed_ranges import few_samples
from ..data.batch import Batch
from ..data.calibration import spaced
from ..data.holding_out import passages_in
from ..errors import warn
from ..fitting.correction import MOST_HELD
from ..fitting.run import Run
from ..layers.state import compressed_layers
from ..report.units import describe_value
from ..structure.block import Block

_MOST_BLAMED, _LEAST_BLAME = 3, 0.1  # parts that are named, each with at least this share of the first one's harm


@dataclass(frozen=True)
class Verdict:
    closeness: Closeness
    warning: str = ""


def judge(run: Run, cut: Iterable[Block]) -> Verdict:
    """Compare on the samples held out, or else on some calibration samples. `cut` are the blocks that have shrunk."""
    batches = run.data.unseen or spaced(run.data.divided()[1] or run.data.unpadded, MOST_HELD)
    with run.progress.task("closeness", "comparing with the original"), run.progress.timed("closeness"):
        closeness = _closeness(run, batches)
        problem = _problem(run, closeness)
        if not problem:
            return Verdict(closeness)
        blamed = run.resources.processes.on_main(lambda: _most_to_blame(run, cut, batches))
    verdict = Verdict(closeness, " ".join([problem, *_advice(run, blamed)]))
    warn(verdict.warning)
    return verdict


def _closeness(run: Run, batches: list[Batch]) -> Closeness:
    """Both models take each batch in turn, so no outputs are kept."""
    processes, tallies = run.resources.processes, []
    for batch, passages in processes.share_of(list(zip(batches, passages_in(batches), strict=True))):
        with run.edits.undone():
            dense = Predictions.of(batch.run(run.model))
        tallies.append(Tally.of(Predictions.of(batch.run(run.model)), dense, passages))
    return Closeness.of([tally for own in processes.gather(tallies) for tally in own])


def _problem(run: Run, closeness: Closeness) -> str | None:
    """A search has failed only if the samples that did not steer it rule its closeness out."""
    budget = run.config.budget
    if not closeness.measures:
        return None
    found = describe_value(next(iter(closeness.measures)), closeness.value)
    if budget and budget.closeness:
        if (closeness.value if budget.reduction else closeness.interval[1]) < budget.closeness:
            return f"The result misses the closeness of {budget.closeness:g} that was asked for: {found}."
    return f"The result is far from the original: {found}." if closeness.value < closeness.least_safe else None


def _most_to_blame(run: Run, cut: Iterable[Block], batches: list[Batch]) -> list[str]:
    """Put changed parts into the dense model, and follow the half of them that moves its outputs more, down to one."""
    batches, parts = few_samples(batches), _changed_parts(run.model, cut)
    with run.edits.undone():
        dense = [Predictions.of(batch.run(run.model)) for batch in batches]

    def harm(names: list[str]) -> float:
        with run.edits.undone(needless={id(module) for name in names for module in parts[name]}):
            ours = [Predictions.of(batch.run(run.model)) for batch in batches]
        measures = Closeness.of([Tally.of(*pair, [0]) for pair in zip(ours, dense, strict=True)]).measures
        return measures.get("kl", 1 - measures.get("cosine", -math.inf))

    suspects, blamed = [(harm(list(parts)), list(parts))] if parts else [], dict[str, float]()
    for _ in range(_MOST_BLAMED):
        suspects = sorted(x for x in suspects if x[0] >= _LEAST_BLAME * max(blamed.values(), default=0))
        if not suspects:
            break
        worst, names = suspects.pop()
        while len(names) > 1:
            halves = names[: len(names) // 2], names[len(names) // 2 :]
            milder, (worst, names) = sorted((harm(half), half) for half in halves)
            suspects.append(milder)
        if worst >= _LEAST_BLAME * max(blamed.values(), default=0):
            blamed[names[0] or "the model"] = worst
    return sorted(blamed, key=blamed.__getitem__, reverse=True)


def _changed_parts(model: nn.Module, cut: Iterable[Block]) -> dict[str, set[nn.Module]]:
    """Return the modules that must be swapped together. Blocks that share a layer are one part, named by its last."""
    parts: dict[str, set[nn.Module]] = {}
    for block in cut:
        modules = {*block.modules, *([block.bypass.module] if block.bypass else [])}
        joined = [parts.pop(name) for name in list(parts) if parts[name] & modules]
        parts[block.consumer.name] = modules.union(*joined)
    taken = set[nn.Module]().union(*parts.values())
    return parts | {layer.name: {layer.module} for layer in compressed_layers(model) if layer.module not in taken}


def _advice(run: Run, blamed: list[str]) -> list[str]:
    states = compressed_layers(run.model).values()
    if run.config.budget:
        remedy = "Ask for a lower reduction" if run.config.budget.reduction else "Pass more data, or a higher closeness"
    elif run.config.activation_scheme == "static" and any(state.header.activation for state in states):
        remedy = 'Set activation_scheme="dynamic"'
    else:
        remedy = "Choose milder settings, let a Budget with a closeness choose them"
    if not blamed:
        return [f"{remedy}."]
    return [f"Most to blame: {', '.join(blamed)}.", f"{remedy}, or spare those layers with overrides or ignore."]
