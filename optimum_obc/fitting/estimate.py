"""Time and memory, from the layers' shapes and a short measurement. docs/algorithms.md has the model."""

import math
import time
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cache

import torch

from ..calibration.inputs import chunks
from ..config.level import Level
from ..errors import OBCError
from ..layers.kinds import Layer
from ..report.units import duration, megabytes
from ..solvers import admm
from .run import Run

_HOURS = 2 * 3600


@dataclass(frozen=True)
class Estimate:
    tasks: dict[Hashable, float]  # seconds
    memory: int  # peak bytes, besides the model and the data
    fast_seconds: float  # the total with method="fast"

    @property
    def seconds(self) -> float:
        return sum(self.tasks.values())

    @property
    def advice(self) -> str | None:
        if self.seconds < max(_HOURS, 2 * self.fast_seconds):
            return None
        return (
            f"The exact solver will take about {duration(self.seconds)} on layers this wide. "
            f'With method="fast" it would be about {duration(self.fast_seconds)}.'
        )

    def __str__(self) -> str:
        return f"Estimate: about {duration(self.seconds)}, and {megabytes(self.memory)} of memory besides the model."


def solver_flops(shape: tuple[int, int, int], level: Level, method: str, processes: int = 1) -> float:
    """Return the solver's work in flops of a matrix product. Slower kinds of work are weighted up."""
    groups, rows, d = shape
    rows = math.ceil(rows / processes) * groups
    flops = 4.0 * groups * d**3 * level.changes_weights
    if method != "fast":
        flops += rows * d**2 * (d + 500) / 3 * 1.1 * (0.8 * bool(level.sparsity) + bool(level.bits))
    for kind in admm.kinds(level) if method != "exact" else ():
        stages, steps = admm.schedule(d, method, kind)
        flops += (stages * steps + 30) * 2 * rows * d * (d + 250) + stages * 3 * groups * d**3
    return flops + 8000.0 * rows * d * bool(level.bits)


def solver_bytes(shape: tuple[int, int, int], method: str, threads: int) -> int:
    groups, rows, d = shape
    workers = 0 if method == "fast" else 8 * threads * d**2
    return max(32 * groups * d**2, 24 * groups * d**2 + workers) + (48 if method == "exact" else 72) * groups * rows * d


def estimate(
    run: Run, levels: Mapping[Layer, Level], tables: Mapping[Layer, Level], extra: Mapping[Hashable, float]
) -> Estimate:
    """Estimate the run, and refuse a layer that cannot fit. `extra` are further tasks, in passes over the data."""
    config, uses, processes = run.config, run.survey.uses, run.resources.processes
    samples = sum(batch.size for batch in run.data.batches) / processes.size
    one_pass = run.survey.seconds_per_sample * samples
    rate = _product_rate(run.resources.device_for(next(iter({**levels, **tables}))), torch.get_num_threads())
    groups = run.survey.groups({layer: level.activation_bits for layer, level in levels.items()})
    together = chunks(groups, run.resources.memory)
    passes = (
        3.5 + 1.5 * any(level.activation_bits for level in levels.values())
        if config.sequential
        else (len(together) + 1) / 2
    )

    tasks = {key: count * one_pass for key, count in extra.items()}
    tasks |= {layer: 8000 * math.prod(layer.shape) / rate for layer in tables}
    for layer, *_ in groups:
        count, _, d = layer.shape
        products = uses[layer].positions * samples * count * d * (d + 200) * (3 if config.sequential else 1.3)
        tasks["inputs", layer] = passes * one_pass / len(groups) + products / rate
    fast = (
        sum(tasks.values())
        + sum(solver_flops(x.shape, level, "fast", processes.size) for x, level in levels.items()) / rate
    )
    tasks |= {x: solver_flops(x.shape, level, level.method, processes.size) / rate for x, level in levels.items()}

    needs = {layer: solver_bytes(layer.shape, level.method, torch.get_num_threads()) for layer, level in levels.items()}
    for layer, need in needs.items():
        device = run.resources.device_for(layer)
        room = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else run.resources.memory
        if any(processes.gather(need > room)):
            raise OBCError(
                f"{layer.name} has {layer.shape[2]} columns, and needs about {megabytes(need)} of memory, but "
                f"{megabytes(room)} is free. Leave it out with ignore=[{layer.name!r}], or free more memory."
            )
    if config.sequential:
        held = min(
            run.resources.cache.limit,
            max((8 * samples * uses[x].positions * min(x.shape[1:]) for x in levels), default=0),
        )
    else:
        held = max((sum(8 * g[0].shape[0] * g[0].shape[2] ** 2 for g in chunk) for chunk in together), default=0)
    originals = min(run.resources.cache.limit, sum(layer.parameter.nbytes for layer in (*levels, *tables)))
    return Estimate(tasks, int(max(needs.values(), default=0) + held + originals), fast)


@cache
def _product_rate(device: torch.device, threads: int) -> float:
    """Measure the flops a second of a matrix product."""
    size = 768 if device.type == "cpu" else 4096
    matrix, times = torch.ones(size, size, device=device), []
    for _ in range(4):
        start = time.perf_counter()
        float((matrix @ matrix)[0, 0])
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)
