"""Time and memory, from the layers' shapes and a short measurement. docs/algorithms.md has the model."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch

from ..budget.search import Choice
from ..calibration.gradients import has_output_hessian, hessian_bytes, probed_batches, room_for_hessians
from ..calibration.inputs import chunks
from ..config.level import Level
from ..errors import warn
from ..fitting.correction import MOST_BATCHES
from ..fitting.run import Run
from ..layers.kinds import Layer
from ..report.units import duration, megabytes
from ..solvers import admm
from ..solvers.coupled_rounding import is_gptq_enough
from ..stopwatch import typical_seconds
from .memory import HOST, is_coupled, solving_bytes
from .planning import Job

_HOURS = 2 * 3600  # a longer run gets advice
_SEQUENTIAL_PASSES, _HISTOGRAM_PASSES = 3.5, 1.5  # over the data, for both models' inputs, and for activation grids
_BACKWARD_PASSES = 2.5  # a forward and a backward pass, without gradients for the weights
_EIGENVECTORS = 25.0  # flops for each cubed row of a Hessian
_KERNEL_SHARE = 0.9  # of the rate of a matrix product
_EARLY_STOP = 0.8  # pruning's share of the greedy loop's work
_GREEDY_OVERHEAD, _ADMM_OVERHEAD = 500, 250  # the work outside products, as if a layer had this many more columns
_POLISHING_PRODUCTS = 30  # after ADMM
_GRID_SEARCH = 8000.0  # flops for each weight
_ACTIVATION_BYTES = 16  # for each input and output of the widest layer: two models, and a temporary in each


@dataclass(frozen=True)
class Work:
    """What a task takes besides the solving of layers: the sum of these three."""

    passes: float = 0.0  # of the model, over all the data
    flops: float = 0.0
    seconds: float = 0.0


@dataclass(frozen=True)
class Estimate:
    tasks: dict[Hashable, float]  # seconds
    memory: dict[torch.device, int]  # peak bytes, besides the model and the data
    fast_seconds: float  # the total with method="fast"

    @property
    def seconds(self) -> float:
        return sum(self.tasks.values())

    @property
    def advice(self) -> str | None:
        if self.seconds < max(_HOURS, 2 * self.fast_seconds):
            return None
        return (
            f"The solver will take about {duration(self.seconds)} on layers this wide. "
            f'With method="fast" it would be about {duration(self.fast_seconds)}.'
        )

    def __str__(self) -> str:
        sizes = [f"{megabytes(size)} {'of memory' if x == HOST else f'on {x}'}" for x, size in self.memory.items()]
        return f"Estimate: about {duration(self.seconds)}, and {' and '.join(sizes)} besides the model."


def solver_flops(shape: tuple[int, int, int], level: Level, device: torch.device, processes: int = 1) -> float:
    """Return the solver's work in flops of a matrix product. Slower kinds of work are weighted up."""
    groups, rows, d = shape
    rows = math.ceil(rows / processes) * groups
    flops = 4.0 * groups * d**3 * level.changes_weights  # the inverse, in float64
    if level.method != "fast" and device.type == "cpu":
        runs = _EARLY_STOP * bool(level.sparsity) + bool(level.bits)
        flops += runs * rows * d**2 * (d + _GREEDY_OVERHEAD) / 3 / _KERNEL_SHARE
    elif level.method != "fast":  # that back end updates both triangles, and runs every row to its end
        flops += (bool(level.sparsity) + bool(level.bits)) * rows * 2 * d**2 * (d + _GREEDY_OVERHEAD) / 3
    for kind in admm.kinds(level) if level.method != "exact" else ():
        stages, steps = admm.schedule(d, level.method, kind)
        products = stages * steps + _POLISHING_PRODUCTS
        flops += products * 2 * rows * d * (d + _ADMM_OVERHEAD) + stages * 3 * groups * d**3
    return flops + _GRID_SEARCH * rows * d * bool(level.bits)


def coupled_flops(shape: tuple[int, int, int], level: Level, is_draft: bool = False) -> float:
    """Return the solver's work under the model's objective, where every process solves all the rows."""
    groups, rows, d = shape
    both_sides = 2 * groups * rows * d * (rows + d + _ADMM_OVERHEAD)  # a product with each Hessian
    kinds = admm.kinds(replace(level, bits=None) if is_draft or is_gptq_enough(level) else level)
    flops = groups * (4.0 * d**3 * level.changes_weights + _EIGENVECTORS * (d**3 + rows**3) * bool(kinds))
    for kind in kinds:
        stages, steps = admm.DRAFT if is_draft else admm.schedule(d, level.method, kind, is_coupled=True)
        flops += (2 * stages * steps + _POLISHING_PRODUCTS) * both_sides
    return flops + _GRID_SEARCH * groups * rows * d * bool(level.bits)


def announce(job: Job) -> None:
    expected = estimate(job)
    if expected.advice:
        warn(expected.advice)
    job.run.progress.say(str(expected))
    job.run.progress.expect(expected.tasks)


def expect_fitting(job: Job, choice: Choice) -> None:
    """Tell the progress bar what is left, once a budget has chosen."""
    levels = {layer: level for layer, level in choice.levels.items() if not level.is_dense}
    if job.menus and (levels or job.plan.tables):
        job.run.progress.expect(_estimate(job.run, levels, job.plan.tables, _other_work(job)).tasks)


def estimate(job: Job) -> Estimate:
    """A budget has yet to choose, so a level from the middle of each menu stands for its choice."""
    levels = {layer: menu[len(menu) // 2] for layer, menu in job.menus.items()} or job.plan.levels
    scoring = {("scores", x): Work(4 / len(levels) + len(menu) / 32, 0) for x, menu in job.menus.items()}
    return _estimate(job.run, levels, job.plan.tables, _other_work(job) | scoring)


def _other_work(job: Job) -> dict[Any, Work]:
    config, batches, blocks = job.run.config, len(job.run.data.unpadded), job.structure.counts
    corrected_share = {"none": 0, "auto": min(1, MOST_BATCHES / batches)}.get(config.correction, 1)
    tuned_share = config.tuning_steps * job.run.resources.processes.size / batches
    work: dict[Any, Work] = {block: Work(5 / len(blocks)) for block in blocks}
    return work | {"correction": Work(4 * corrected_share), "tuning": Work(4.5 * tuned_share)}


def _estimate(
    run: Run, levels: Mapping[Layer, Level], tables: Mapping[Layer, Level], extra: Mapping[Hashable, Work]
) -> Estimate:
    """Estimate the run, and refuse a layer that cannot fit. `extra` are its further tasks."""
    resources, uses, is_sequential = run.resources, run.survey.uses, run.config.sequential
    samples = sum(batch.size for batch in run.data.batches) / resources.processes.size
    one_pass = run.survey.seconds_per_sample * samples
    device = resources.device_for(next(iter({**levels, **tables})))
    rate = _product_rate(device, torch.get_num_threads())
    groups = run.survey.groups({layer: level.activation_bits for layer, level in levels.items()})
    together = chunks(groups, resources.memory)
    if is_sequential:
        passes = _SEQUENTIAL_PASSES + _HISTOGRAM_PASSES * any(level.activation_bits for level in levels.values())
    else:
        passes = (len(together) + 1) / 2  # each pass stops after its own layers

    tasks = {key: work.passes * one_pass + work.flops / rate + work.seconds for key, work in extra.items()}
    tasks |= {layer: _GRID_SEARCH * math.prod(layer.shape) / rate for layer in tables}
    for layer, *_ in groups:
        count, _, d = layer.shape
        hessian = uses[layer].positions * samples * count * d * (d + _ADMM_OVERHEAD)
        products = hessian * (3 if is_sequential else 1.3)  # drifts take a full product more
        tasks["inputs", layer] = passes * one_pass / len(groups) + products / rate

    probing_bytes = 0
    if run.objective == "model" and groups:
        seconds, probing_bytes = _probing(run, [layer for layer in levels if has_output_hessian(layer)], rate)
        tasks["inputs", groups[0][0]] += seconds

    def solving(layer: Layer, level: Level) -> float:
        if is_coupled(layer, level, run.objective):
            return coupled_flops(layer.shape, level) / rate
        return solver_flops(layer.shape, level, device, resources.processes.size) / rate

    fast = sum(tasks.values()) + sum(solving(x, replace(level, method="fast")) for x, level in levels.items())
    tasks |= {layer: solving(layer, level) for layer, level in levels.items()}

    memory = solving_bytes(levels, resources, run.objective)
    memory[HOST] += probing_bytes
    if is_sequential:
        cached = max((8 * samples * uses[x].positions * min(x.shape[1:]) for x in levels), default=0)
        memory[HOST] += int(min(resources.cache.limit, cached))
    else:
        hessians = (sum(8 * leader.shape[0] * leader.shape[2] ** 2 for leader, *_ in chunk) for chunk in together)
        memory[device] += max(hessians, default=0)
    memory[HOST] += min(resources.cache.limit, sum(layer.parameter.nbytes for layer in (*levels, *tables)))
    largest_batch = max(batch.size for batch in run.data.batches)
    for place in {layer.parameter.device for layer in levels if layer.parameter.is_cuda}:
        widest = max(uses[x].positions * x.shape[0] * sum(x.shape[1:]) for x in levels)
        memory[place] += int(_ACTIVATION_BYTES * largest_batch * widest)
    return Estimate(tasks, dict(memory), fast)


def _probing(run: Run, layers: list[Layer], rate: float) -> tuple[float, int]:
    """Return the seconds and the bytes of the backward passes, with the output Hessians that they fill."""
    uses, resources = run.survey.uses, run.resources
    batches = probed_batches(run.data.batches, uses)
    samples = sum(batch.size for batch in batches) / resources.processes.size
    hessians = sum(map(hessian_bytes, layers))
    series = math.ceil(hessians / room_for_hessians(resources.memory))
    passes = series * _BACKWARD_PASSES * run.survey.seconds_per_sample * samples
    products = sum(uses[layer].positions * samples * hessian_bytes(layer) / 3 for layer in layers)
    activations = sum(use.positions * layer.shape[0] * layer.shape[1] for layer, use in uses.items())
    saved = min(resources.cache.limit, 8 * max(batch.size for batch in batches) * activations)
    return passes + products / rate, int(min(hessians, room_for_hessians(resources.memory)) + saved)


@cache
def _product_rate(device: torch.device, threads: int) -> float:
    """Measure the flops a second of a matrix product."""
    size = 768  # a larger matrix could take more memory than a small model's whole run
    matrix = torch.ones(size, size, device=device)
    return 2 * size**3 / typical_seconds({"product": lambda: matrix @ matrix})["product"]
