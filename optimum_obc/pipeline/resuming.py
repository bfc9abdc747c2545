"""Finding the work that a directory holds for this very run, also if it was begun under other defaults.

Each piece is filed under a fingerprint of all that it depends on. So the only way to tell is to plan the run as it was
planned then, and to look. Work of any other run changes nothing.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from ..batches.calibration import USUAL_SAMPLES
from ..batches.decoder import is_causal_language_model
from ..calibration.amounts import fewest_held
from ..config import OBCConfig
from ..config.options import Options
from ..errors import OBCError, OBCWarning
from ..storage.work import WorkStore
from . import workload
from .planning import Job
from .scoring import priced_at_once

Planner = Callable[[OBCConfig, Options, WorkStore, bool], Job]  # the last says whether to read data as before


def resumed(job: Job, options: Options, work: WorkStore, plan: Planner) -> Job:
    """Return the job as it was begun, if it was. Otherwise return it as it is."""
    earlier_ways = list(_earlier_ways(job, options, work))
    if not earlier_ways or _has_begun(job):
        return job
    for config, own_options, own_work in earlier_ways:
        with warnings.catch_warnings(), suppress(OBCError):
            warnings.simplefilter("ignore", OBCWarning)  # they have been given
            if _has_begun(earlier := plan(config, own_options, own_work, True)):
                job.run.progress.say(f"An earlier release began this run in {work.folder}, and it goes on as it began.")
                return earlier
    return job


def _earlier_ways(job: Job, options: Options, work: WorkStore) -> Iterator[tuple[OBCConfig, Options, WorkStore]]:
    config, data = job.run.config, job.run.data
    held, total = (sum(batch.size for batch in batches) for batches in (data.held_out, data.read))
    holds_few = 0 < held <= 2 * fewest_held(total)  # samples that share a passage may add to that
    if (holds_few or is_causal_language_model(job.run.model)) and work.has_files():
        yield config, options, work
    if (first := replace(work, version=1)).has_files():
        static = replace(config, activation_scheme=config.activation_scheme.replace("auto", "static"))
        yield static, replace(options, num_samples=options.num_samples or USUAL_SAMPLES), first


def _has_begun(job: Job) -> bool:
    workload.whole_job(job, priced_at_once(job), workload.likely_levels(job))
    return bool(job.run.work.found)
