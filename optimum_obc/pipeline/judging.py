"""The last stage: whether the result is close enough to the original, and what is to blame if it is not."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torch import nn

from ..batches.batch import Batch
from ..batches.calibration import spaced
from ..calibration.agreement import Closeness, Tally
from ..calibration.fixed_ranges import few_samples
from ..calibration.judge import Judge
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
    is_missed: bool = False  # whether the run has failed to give what was asked for


def judge_for(run: Run) -> Judge:
    """Return the judge of closeness. It uses the held-out samples, or else some calibration samples."""
    batches = run.data.unseen or spaced(run.data.divided()[1] or run.data.unpadded, MOST_HELD)
    return Judge(run.model, run.edits, run.readout, batches, run.resources)


def closeness_now(run: Run, judge: Judge) -> Closeness:
    with run.progress.task("closeness", "comparing with the original"), run.progress.timed("closeness"):
        return judge.closeness()


def verdict_on(run: Run, judge: Judge, closeness: Closeness, cut: Iterable[Block], too_slow: str) -> Verdict:
    """`cut` are the blocks that have shrunk, and `too_slow` is what the stopwatch has to say, if anything."""
    wanted = run.config.budget and run.config.budget.closeness
    is_missed = bool(wanted and closeness.value < wanted)
    if not (is_missed or closeness.value < closeness.least_safe):
        return Verdict(closeness, too_slow, bool(too_slow))
    problem = f"misses the closeness of {wanted:g} that was asked for" if is_missed else "is far from the original"
    found = describe_value(next(iter(closeness.measures)), closeness.value)
    with run.progress.timed("closeness"):
        blamed = run.resources.processes.on_main(lambda: _most_to_blame(run, cut, judge.batches))
    sentences = filter(None, [too_slow, f"The result {problem}: {found}.", *_advice(run, blamed)])
    return Verdict(closeness, " ".join(sentences), is_missed or bool(too_slow))


def _most_to_blame(run: Run, cut: Iterable[Block], batches: list[Batch]) -> list[str]:
    """Put changed parts into the dense model, and follow the half of them that moves its outputs more, down to one."""
    batches, parts = few_samples(batches), _changed_parts(run.model, cut)
    with run.edits.undone():
        dense = [run.readout(batch.run(run.model)) for batch in batches]

    def harm(names: list[str]) -> float:
        with run.edits.undone(needless={id(module) for name in names for module in parts[name]}):
            ours = [run.readout(batch.run(run.model)) for batch in batches]
        closeness = Closeness.of([Tally.of(*pair, [0]) for pair in zip(ours, dense, strict=True)])
        return closeness.measures.get("kl", 1 - closeness.value if closeness.measures else math.inf)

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
        remedy = (
            "Ask for a lower reduction"
            if run.config.budget.reduction
            else "Pass more data, or ask for a lower closeness"
        )
    elif run.config.activation_scheme in ("static", "smoothed") and any(state.header.activation for state in states):
        remedy = 'Set activation_scheme="dynamic"'
    else:
        remedy = "Choose milder settings, let a Budget with a closeness choose them"
    if not blamed:
        return [f"{remedy}."]
    return [f"Most to blame: {', '.join(blamed)}.", f"{remedy}, or spare those layers with overrides or ignore."]
