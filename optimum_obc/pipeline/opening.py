"""Opening and closing a run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..calibration.closeness import divergence
from ..calibration.predictions import Readout
from ..calibration.resources import Resources, free_memory
from ..config import OBCConfig
from ..config.options import Options
from ..config.settings import structure_settings, wants_shapes_by_budget
from ..data.sources.source import Remembered
from ..distributed import ProcessGroup
from ..errors import OBCError, is_out_of_memory
from ..fitting.run import Run
from ..frozen.freezing import is_frozen
from ..layers.calls import observable
from ..layers.edits import EditLog
from ..layers.half_precision import widen_products
from ..layers.plan import make_plan
from ..layers.state import connect
from ..layers.streaming import stream
from ..layers.wrappers import check_has_no_adapters, check_not_quantized, uncompiled
from ..precision import fastest_products
from ..report.progress import Progress
from ..runtimes import RUNTIMES
from ..storage.atomic import check_writable
from ..storage.work import WorkStore
from ..structure.shapes import connect_attention
from .planning import Job, planned
from .reading import depth_of, own_text, read_and_survey
from .resuming import resumed


@contextmanager
def opened(
    model: nn.Module,
    processor: Any,
    config: OBCConfig,
    data: Any,
    options: Options,
    device: torch.device | None,
    work_dir: Path | None,
    readout: Readout,
) -> Iterator[Job]:
    """Read the data, watch the model and make the plan. Whatever goes wrong inside, the model is put back."""
    _check_can_start(model, config)
    processes = ProcessGroup.launched()
    memory = min(processes.gather(int(options.memory_limit or free_memory())))
    if work_dir:
        processes.on_main(lambda: check_writable(work_dir, "finished work"))
    spill = work_dir and work_dir / f"spill-{processes.rank}"
    resources = Resources.sharing(memory, processes, device, spill)
    edits, progress = EditLog(resources.weights), Progress(options.progress and processes.is_main)
    try:
        with observable(model) as observation, fastest_products(), edits.all_or_nothing():
            work = WorkStore(work_dir, processes)
            _speed_up_passes(model, config, resources, observation)
            data = own_text(model, processor, options, processes, progress) if data is None else data
            data, loss = Remembered.of(data) if work_dir else data, options.loss or divergence

            def job_for(config: OBCConfig, options: Options, work: WorkStore, is_earlier: bool) -> Job:
                plan = make_plan(model, config)
                calibration, seen = read_and_survey(
                    model, processor, config, plan, data, options, work.version == 1, not is_earlier
                )
                depth = depth_of(config, plan)
                run = Run(
                    model,
                    config,
                    calibration,
                    seen,
                    loss,
                    edits,
                    observation,
                    work,
                    resources,
                    progress,
                    depth,
                    readout,
                    processor=processor,
                )
                return planned(run, plan, options, is_earlier)

            job = job_for(config, options, work, False)
            progress.say(str(job.run.data.summary))
            yield resumed(job, options, work, job_for)
        with uncompiled(model):
            connect_attention(model, edits)
            connect(model, edits)
    except BaseException as error:
        edits.rollback()
        if is_out_of_memory(error):
            raise OBCError(
                "Memory ran out. Pass a lower batch_size or memory_limit, or ignore the widest layers."
            ) from error
        raise
    finally:
        progress.close()
        resources.close()


def _speed_up_passes(model: nn.Module, config: OBCConfig, resources: Resources, observation: EditLog) -> None:
    """Stream the model to its device, and widen its 16-bit products.

    That is left out under cuts and tuning, which take gradients of the weights, and where the model is timed.
    """
    is_timed = config.budget is not None and config.budget.metric == "latency"
    if is_timed or config.tuning_steps or structure_settings(config) or wants_shapes_by_budget(config):
        return
    if resources.device and resources.device.type == "cuda" and all(weight.is_cpu for weight in model.parameters()):
        stream(model, resources.device, resources.weights, observation)
    else:
        widen_products(model, observation)


def _check_can_start(model: nn.Module, config: OBCConfig) -> None:
    check_has_no_adapters(model)
    check_not_quantized(getattr(getattr(model, "config", None), "quantization_config", None))
    if is_frozen(model):
        raise OBCError("A frozen model cannot be compressed again. Load it without frozen=True.")
    if config.budget and config.budget.runtime:
        RUNTIMES[config.budget.runtime].check_installed()
        if any(weight.is_meta for weight in model.parameters()):
            raise OBCError("A model that accelerate has offloaded cannot be timed in a runtime. Load it whole.")
