"""Global reconstruction: gradient steps that pull every block's output toward the dense model's."""

import math
import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import nn

from ...batches.batch import Batch
from ...batches.calibration import CalibrationData, spaced
from ...config.settings import is_selected
from ...distributed import ProcessGroup
from ...errors import OBCError
from ...layers.kinds import EmbeddingTable, Layer, all_layers
from ...layers.state import state_of
from ...report.record import LayerReport
from ..correction import MOST_HELD
from ..norms import find_norms
from ..run import Run
from .objective import Objective
from .parameters import CODE_REACH, Matrix, Vector

MOST_SAMPLES = 64  # Adam's rate grows with the root of the samples in a step, up to this many


@dataclass(frozen=True)
class Tuning:
    is_kept: bool = False
    divergence: dict[str, float] = field(default_factory=dict)  # "untuned" and "tuned"


def check_tuning(model: nn.Module, data: CalibrationData) -> None:
    if any(weight.is_meta for weight in model.parameters()):
        raise OBCError(
            "tuning_steps needs all the weights in memory. Load the model without offloading, or set it to 0."
        )
    if not data.divided()[1]:
        raise OBCError("tuning_steps needs two calibration samples or more, so that one can be held aside.")


def tune(run: Run, records: Mapping[str, LayerReport]) -> Tuning:
    """Keep a round's result only if it is closer to the dense model on the samples held aside.

    Moving codes may do harm. So a first round holds them fixed, and stays even if the second is dropped.
    """
    steps, processes = run.config.tuning_steps, run.resources.processes
    if not steps:
        return Tuning()
    layers = [x for x in all_layers(run.model) if x.name in records and not isinstance(x, EmbeddingTable)]
    has_codes = any(records[layer.name].bits for layer in layers)
    rounds = [(steps // 2, False), (steps - steps // 2, True)] if has_codes and steps > 1 else [(steps, True)]
    batches, held = run.data.divided()
    meter, draws = run.meter(spaced(held, MOST_HELD)), _shuffled(batches, run.data.seed)
    objective = Objective(run.model, layers, run.loss, run.edits)
    rate = math.sqrt(min(MOST_SAMPLES, processes.size * sum(batch.size for batch in batches) / len(batches)))
    untuned = tuned = meter.measure()
    with run.progress.task("tuning", "tuning") as progress, run.progress.timed("tuning"):
        for count, codes_move in rounds:
            tunables, mark = _tunables(run, layers, codes_move * CODE_REACH / (count * rate)), len(run.edits)
            stepped = partial(progress, 1 / steps)
            if not tunables or not _descend(processes, tunables, objective, draws, count, rate, stepped):
                continue
            for tunable in tunables:
                tunable.commit(run.edits)
            divergence = meter.measure()
            if divergence < tuned:
                tuned = divergence
            else:
                run.edits.rollback(mark)
    return Tuning(tuned < untuned, {"untuned": untuned, "tuned": tuned})


def _tunables(run: Run, layers: list[Layer], code_rate: float) -> list[Matrix | Vector]:
    paths = {module: path for path, module in run.model.named_modules()}
    result: list[Matrix | Vector] = [
        Matrix(paths[x.module], x, state, code_rate) for x in layers if (state := state_of(x))
    ]
    vectors = [(layer.module, layer.bias_name) for layer in layers if layer.bias_name]
    for norm in find_norms(run.model, run.data.typical)[0]:
        if not is_selected(norm.name, run.config.ignore):
            vectors += [(norm.module, name) for name in ("weight", "bias")[: 1 + norm.has_bias]]
    distinct = {id(getattr(module, name)): (module, name) for module, name in vectors}
    return result + [Vector(paths[module], module, name) for module, name in distinct.values()]


def _descend(
    processes: ProcessGroup,
    tunables: list[Matrix | Vector],
    objective: Objective,
    draws: Iterator[Batch],
    steps: int,
    rate: float,
    stepped: Callable[[], None],
) -> bool:
    """Run Adam, warmed up and then decayed, on one batch per process a step. Return False if it diverged."""
    offsets = [offset for tunable in tunables for offset in tunable.offsets]
    fused = all(offset.is_cpu for offset in offsets)
    optimizer = torch.optim.Adam(offsets, betas=(0.9, 0.99), eps=1e-20, fused=fused, foreach=False)
    for step in range(steps):
        batch = [next(draws) for _ in range(processes.size)][processes.rank]
        with torch.enable_grad():
            loss = objective({tunable.key: tunable.value() for tunable in tunables}, batch)
            gradients = torch.autograd.grad(loss, offsets, allow_unused=True, materialize_grads=True)
        if not processes.sum(loss.detach()).isfinite():
            return False
        for offset, gradient in zip(offsets, gradients, strict=True):
            offset.grad = processes.sum(torch.empty_like(offset).copy_(gradient))
        warmth, decay = min(1, 10 * (step + 1) / steps), (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.param_groups[0]["lr"] = rate * warmth * decay
        optimizer.step()
        stepped()
    return all(offset.isfinite().all() for offset in offsets)


def _shuffled(batches: list[Batch], seed: int) -> Iterator[Batch]:
    """Yield batches without end. An augmented batch gets new flips and crops each time."""
    generator = random.Random(seed)
    while True:
        for batch in generator.sample(batches, len(batches)):
            yield batch if batch.seed is None else replace(batch, seed=generator.getrandbits(62))
