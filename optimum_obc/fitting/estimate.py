"""Time and memory, from the layers' shapes and a short measurement. docs/algorithms.md has the model."""

import math
import time
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import torch

from ..calibration.gradients import has_output_hessian, hessian_bytes, probed_batches, room_for_hessians
from ..calibration.inputs import chunks
from ..calibration.resources import Resources
from ..config.level import Level
from ..errors import OBCError
from ..layers.kinds import Experts, Layer
from ..report.units import duration, megabytes
from ..solvers import admm, batched
from ..solvers.coupled_rounding import is_gptq_enough
from ..solvers.devices import free_bytes
from .run import Run

_HOST = torch.device("cpu")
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
        sizes = [f"{megabytes(size)} {'of memory' if x == _HOST else f'on {x}'}" for x, size in self.memory.items()]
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


def layer_bytes(layer: Layer, level: Level, resources: Resources, objective: str = "layer") -> int:
    """Return the most that solving a layer holds at once, on its device."""
    (groups, rows, d), device, waiting = layer.shape, resources.device_for(layer), 0
    if isinstance(layer, Experts):  # they are solved one by one
        groups, waiting = 1, 8 * groups * d**2
    workspace = 0
    if _is_coupled(layer, level, objective):
        workspace = 16 * groups * rows**2 + 12 * groups * d**2 + 16 * groups * rows * d  # `G`, and eigenvectors
    elif level.method != "fast":
        on_cpu = device.type == "cpu"
        workspace = 8 * torch.get_num_threads() * d**2 if on_cpu else batched.workspace_bytes(groups * rows, d, device)
    inverting, solving = 32 * groups * d**2, 24 * groups * d**2 + workspace
    copies = (48 if level.method == "exact" else 72) * groups * rows * d
    return waiting + max(inverting, solving) + copies


def _is_coupled(layer: Layer, level: Level, objective: str) -> bool:
    return objective == "model" and level.method != "exact" and has_output_hessian(layer)


def room_for(layer: Layer, resources: Resources) -> int:
    device = resources.device_for(layer)
    return min(resources.processes.gather(free_bytes(device) if device.type == "cuda" else resources.memory))


def estimate(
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
        if _is_coupled(layer, level, run.objective):
            return coupled_flops(layer.shape, level) / rate
        return solver_flops(layer.shape, level, device, resources.processes.size) / rate

    fast = sum(tasks.values()) + sum(solving(x, replace(level, method="fast")) for x, level in levels.items())
    tasks |= {layer: solving(layer, level) for layer, level in levels.items()}

    memory = _solving_bytes(levels, resources, run.objective)
    memory[_HOST] += probing_bytes
    if is_sequential:
        cached = max((8 * samples * uses[x].positions * min(x.shape[1:]) for x in levels), default=0)
        memory[_HOST] += int(min(resources.cache.limit, cached))
    else:
        hessians = (sum(8 * leader.shape[0] * leader.shape[2] ** 2 for leader, *_ in chunk) for chunk in together)
        memory[device] += max(hessians, default=0)
    memory[_HOST] += min(resources.cache.limit, sum(layer.parameter.nbytes for layer in (*levels, *tables)))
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


def _solving_bytes(levels: Mapping[Layer, Level], resources: Resources, objective: str) -> dict[torch.device, int]:
    """Return what the largest layer takes on each device, and refuse a layer that cannot fit."""
    memory: dict[torch.device, int] = defaultdict(int, {_HOST: 0})
    for layer, level in sorted(levels.items(), key=lambda item: -item[0].shape[2]):
        need, room = layer_bytes(layer, level, resources, objective), room_for(layer, resources)
        if any(resources.processes.gather(need > room)):
            raise OBCError(
                f"{layer.name} has {layer.shape[1]} rows and {layer.shape[2]} columns, and needs about "
                f"{megabytes(need)} of memory, but {megabytes(room)} is free. "
                f"Leave it out with ignore=[{layer.name!r}], or free more memory."
            )
        device = resources.device_for(layer)
        memory[device] = max(memory[device], need)
    return memory


@cache
def _product_rate(device: torch.device, threads: int) -> float:
    """Measure the flops a second of a matrix product."""
    size = 768  # a larger matrix could take more memory than a small model's whole run
    matrix, times = torch.ones(size, size, device=device), []
    repeats = 1 if device.type == "cpu" else 8  # so that the launch and the wait count for little
    for _ in range(4):
        start = time.perf_counter()
        for _ in range(repeats):
            product = matrix @ matrix
        float(product[0, 0])
        times.append(time.perf_counter() - start)
    return 2 * repeats * size**3 / min(times)
