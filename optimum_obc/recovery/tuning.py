"""Global reconstruction: gradient steps that pull every layer's output toward the dense model's."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..calibration.batch import Batch, tensors_in
from ..calibration.closeness import relative_error
from ..calibration.data import spaced
from ..config import matches
from ..errors import OBCError
from ..layers.kinds import Layer, Table, all_layers
from ..layers.state import state_of
from ..report import Report
from ..run import Judge, Run
from .norms import find_norms
from .statistics import MOST_HELD
from .tunable import CODE_REACH, Matrix, Vector

OUTPUT_WEIGHT = 0.2  # of the model's own output, against the mean over its layers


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
    layers = [x for x in all_layers(run.model) if x.name in report.layers and not isinstance(x, Table)]
    has_codes = any(report.layers[layer.name].bits for layer in layers)
    rounds = [(steps // 2, False), (steps - steps // 2, True)] if has_codes and steps > 1 else [(steps, True)]
    batches, held = run.data.divided()
    judge, draws = Judge(run, spaced(held, MOST_HELD)), _shuffled(batches, run.data.seed)
    report.divergence["untuned"] = report.divergence["tuned"] = judge()
    with run.progress.task("tuning", "tuning") as progress:
        for count, codes_move in rounds:
            tunables, mark = _tunables(run, layers, codes_move * CODE_REACH / count), len(run.edits)
            if tunables and _descend(run, tunables, layers, draws, count, partial(progress, 1 / steps)):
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
    layers: list[Layer],
    draws: Iterator[Batch],
    steps: int,
    stepped: Callable[[], None],
) -> bool:
    """Adam, warmed up and then decayed. In a team, a step takes one batch per process. False if it diverged."""
    offsets = [offset for tunable in tunables for offset in tunable.offsets]
    optimizer = torch.optim.Adam(offsets, betas=(0.9, 0.99), eps=1e-20, fused=True)
    for step in range(steps):
        batch = [next(draws) for _ in range(run.team.size)][run.team.rank]
        with torch.enable_grad():
            loss = _loss(run, {tunable.key: tunable.value() for tunable in tunables}, layers, batch)
            gradients = torch.autograd.grad(loss, offsets, allow_unused=True, materialize_grads=True)
        if not run.team.sum(loss.detach()).isfinite():
            return False
        for offset, gradient in zip(offsets, gradients, strict=True):
            offset.grad = run.team.sum(torch.empty_like(offset).copy_(gradient))
        optimizer.param_groups[0]["lr"] = min(1, 10 * (step + 1) / steps) * (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.step()
        stepped()
    return all(offset.isfinite().all() for offset in offsets)


def _shuffled(batches: list[Batch], seed: int) -> Iterator[Batch]:
    """Endless. An augmented batch gets new flips and crops each time."""
    generator = random.Random(seed)
    while True:
        for batch in generator.sample(batches, len(batches)):
            yield batch if batch.seed is None else replace(batch, seed=generator.getrandbits(62))


def _loss(run: Run, values: dict[str, Tensor], layers: list[Layer], batch: Batch) -> Tensor:
    targets: dict[nn.Module, list[Tensor]] = defaultdict(list)
    errors = []

    def compare(module: nn.Module, output: Tensor) -> None:
        if targets[module] and (target := targets[module].pop(0)).shape == output.shape:
            errors.append(relative_error(output, target))

    with torch.no_grad(), run.edits.undone(), _outputs(layers, batch, lambda m, y: targets[m].append(y.clone())):
        dense = batch.run(run.model)
    with _outputs(layers, batch, compare):
        outputs = torch.func.functional_call(run.model, values, *batch.inputs(run.model))
    return OUTPUT_WEIGHT * torch.as_tensor(run.loss(outputs, dense)) + sum(errors) / max(1, len(errors))


@contextmanager
def _outputs(layers: list[Layer], batch: Batch, see: Callable[[nn.Module, Tensor], None]) -> Iterator[None]:
    def hook(module: nn.Module, _: Any, output: Any) -> None:
        see(module, batch.real(tensors_in(output)[0]))

    with ExitStack() as stack:
        for module in dict.fromkeys(layer.module for layer in layers):
            stack.enter_context(module.register_forward_hook(hook))
        yield
