"""What a job will take: its workload at the rates that this machine is found to have, and its memory."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import torch

from .. import stopwatch
from ..budget.search import SearchSpace
from ..config.level import Level
from ..errors import warn
from ..fitting.removal import Cuts
from ..layers.kinds import Layer
from ..report.units import duration, megabytes
from ..solvers.devices import HOST
from . import workload
from .memory import peak_bytes
from .planning import Job

_HOURS = 2 * 3600  # a longer run gets advice
_PRODUCT_SIZE = 768  # a larger matrix could take more memory than a small model's whole run


@dataclass(frozen=True)
class Rates:
    sample: float  # seconds of a forward pass, for an average sample
    flops: float  # a second

    @classmethod
    def of(cls, job: Job) -> "Rates":
        run, trial = job.run, job.run.data.trial
        extent = sum(batch.extent for batch in run.data.full) / run.data.samples
        seconds = stopwatch.seconds_of(lambda: trial.run(run.model))  # which the planning has run before
        device = run.resources.device_for(next(iter(job.plan.levels | job.plan.tables)))
        return cls(seconds * extent / trial.extent, _product_rate(device, torch.get_num_threads()))

    def seconds(self, tasks: workload.Tasks) -> dict[Hashable, float]:
        return {key: x.samples * self.sample + x.flops / self.flops + x.seconds for key, x in tasks.items()}


@dataclass(frozen=True)
class Estimate:
    rates: Rates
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


def estimate(job: Job, space: SearchSpace | None) -> Estimate:
    """Estimate what is left to do, and refuse a layer that cannot fit. `space` is a budget's, if it is priced."""
    levels = workload.likely_levels(job)
    memory, rates = peak_bytes(job.run, levels, job.plan.tables, job.menus), Rates.of(job)
    fast = {layer: replace(level, method="fast") for layer, level in levels.items()}
    tasks, fast_tasks = (rates.seconds(workload.whole_job(job, space, x)) for x in (levels, fast))
    return Estimate(rates, tasks, memory, sum(fast_tasks.values()))


def announce(job: Job, space: SearchSpace | None) -> Rates:
    expected = estimate(job, space)
    if expected.advice:
        warn(expected.advice)
    job.run.progress.say(str(expected))
    job.run.progress.expect(expected.tasks)
    return expected.rates


def expect_fitting(job: Job, rates: Rates, levels: Mapping[Layer, Level], cuts: Cuts, is_probed: bool) -> None:
    """Say what is left, once a budget has chosen."""
    tasks = rates.seconds(workload.fitting(job, {**cuts.guidance.refitted, **levels}, cuts.work, is_probed))
    job.run.progress.say(f"The budget has chosen. The rest takes about {duration(sum(tasks.values()))}.")
    job.run.progress.expect(tasks)


@cache
def _product_rate(device: torch.device, threads: int) -> float:
    """Measure the flops a second of a matrix product."""
    matrix = torch.ones(_PRODUCT_SIZE, _PRODUCT_SIZE, device=device)
    return 2 * _PRODUCT_SIZE**3 / stopwatch.typical_seconds({"product": lambda: matrix @ matrix})["product"]
