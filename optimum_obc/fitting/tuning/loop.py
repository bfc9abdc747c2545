"""Global reconstruction: gradient steps that pull every block's output toward the dense model's."""

import math
import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch

from ...config.settings import matches
from ...data.batch import Batch
from ...data.calibration import spaced
from ...errors import OBCError
from ...layers.kinds import EmbeddingTable, Layer, all_layers
from ...layers.state import state_of
from ...report import Report
from ..correction import MOST_HELD
from ..norms import find_norms
from ..run import DivergenceMeter, Run
from .objective import Objective
from .parameters import CODE_REACH, Matrix, Vector

MOST_SAMPLES = 64  # Adam's rate grows with the root of the samples in a step, up to this many


def check_tuning(run: Run) -> None:
    if not run.config.tuning_steps:
        return
    if any(weight.is_meta for weight in run.model.parameters()):
        raise OBCError(
            "tuning_steps needs all the weights in memory. Load the model without offloading, or set it to 0."
        )
    if not run.data.divided()[1]:
        raise OBCError("tuning_steps needs two calibration samples or more, so that one can be held aside.")


def tune(run: Run, report: Report) -> None:
    """Keep a round's result only if it is closer to the dense model on the samples held aside.

    Moving codes is a gamble, so a first round holds them fixed, and its gain is safe from the second.
    """
    steps = run.config.tuning_steps
    if not steps:
        return
    layers = [x for x in all_layers(run.model) if x.name in report.layers and not isinstance(x, EmbeddingTable)]
    has_codes = any(report.layers[layer.name].bits for layer in layers)
    rounds = [(steps // 2, False), (steps - steps // 2, True)] if has_codes and steps > 1 else [(steps, True)]
    batches, held = run.data.divided()
    judge, draws = DivergenceMeter(run, spaced(held, MOST_HELD)), _shuffled(batches, run.data.seed)
    objective = Objective(run, layers)
    rate = math.sqrt(min(MOST_SAMPLES, run.processes.size * sum(batch.size for batch in batches) / len(batches)))
    report.divergence["untuned"] = report.divergence["tuned"] = judge()
    with run.progress.task("tuning", "tuning") as progress:
        for count, codes_move in rounds:
            tunables, mark = _tunables(run, layers, codes_move * CODE_REACH / (count * rate)), len(run.edits)
            if tunables and _descend(run, tunables, objective, draws, count, rate, partial(progress, 1 / steps)):
                for tunable in tunables:
                    tunable.commit(run.edits)
                if (divergence := judge()) < report.divergence["tuned"]:
                    report.tuned, report.divergence["tuned"] = True, divergence
                else:
                    run.edits.rollback(mark)


def _tunables(run: Run, layers: list[Layer], code_rate: float) -> list[Matrix | Vector]:
    paths = {module: path for path, module in run.model.named_modules()}
    result: list[Matrix | Vector] = [
        Matrix(paths[x.module], x, state, code_rate) for x in layers if (state := state_of(x))
    ]
    vectors = [(layer.module, layer.bias_name) for layer in layers if layer.bias_name]
    for norm in find_norms(run.model, run.data.typical)[0]:
        if not any(matches(norm.name, pattern) for pattern in run.config.ignore or ()):
            vectors += [(norm.module, name) for name in ("weight", "bias")[: 1 + norm.has_bias]]
    distinct = {id(getattr(module, name)): (module, name) for module, name in vectors}
    return result + [Vector(paths[module], module, name) for module, name in distinct.values()]


def _descend(
    run: Run,
    tunables: list[Matrix | Vector],
    objective: Objective,
    draws: Iterator[Batch],
    steps: int,
    rate: float,
    stepped: Callable[[], None],
) -> bool:
    """Run Adam, warmed up and then decayed, on one batch per process a step. Return False if it diverged."""
    offsets = [offset for tunable in tunables for offset in tunable.offsets]
    optimizer = torch.optim.Adam(offsets, betas=(0.9, 0.99), eps=1e-20, fused=True)
    for step in range(steps):
        batch = [next(draws) for _ in range(run.processes.size)][run.processes.rank]
        with torch.enable_grad():
            loss = objective({tunable.key: tunable.value() for tunable in tunables}, batch)
            gradients = torch.autograd.grad(loss, offsets, allow_unused=True, materialize_grads=True)
        if not run.processes.sum(loss.detach()).isfinite():
            return False
        for offset, gradient in zip(offsets, gradients, strict=True):
            offset.grad = run.processes.sum(torch.empty_like(offset).copy_(gradient))
        warmth, decay = min(1, 10 * (step + 1) / steps), (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.param_groups[0]["lr"] = rate * warmth * decay
        optimizer.step()
        stepped()
    return all(offset.isfinite().all() for offset in offsets)


def _shuffled(batches: list[Batch], seed: int) -> Iterator[Batch]:
    """Endless. An augmented batch gets new flips and crops each time."""
    generator = random.Random(seed)
    while True:
        for batch in generator.sample(batches, len(batches)):
            yield batch if batch.seed is None else replace(batch, seed=generator.getrandbits(62))
