"""Setting a run up: everything that can be checked or refused before the work starts."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .budget.allocate import price_levels
from .budget.costs import DenseCosts
from .budget.speed_check import SpeedCheck
from .calibration.closeness import check_loss, divergence, signature_of
from .calibration.resources import Resources, free_memory
from .calibration.survey import survey
from .config import OBCConfig
from .config.options import Options
from .data.calibration import read_calibration_data
from .distributed import ProcessGroup
from .errors import OBCError
from .fitting.correction import check_correction
from .fitting.estimate import layer_bytes, room_for
from .fitting.objective import settle_objective
from .fitting.run import Run
from .fitting.tuning.loop import check_tuning
from .frozen.freezing import is_frozen
from .layers.calls import observable
from .layers.edits import EditLog
from .layers.kinds import Experts
from .layers.plan import Plan, make_plan, warn_if_most_stays
from .layers.slots import tensors_of
from .layers.state import compressed_layers, connect
from .layers.wrappers import check_has_no_adapters, uncompiled
from .prepared_run import PreparedRun
from .report import Report
from .report.progress import Progress
from .runtimes.running import check_installed
from .runtimes.speed import batches_to_time
from .storage.atomic import check_writable
from .storage.spill import SpillCache
from .storage.work import WorkStore
from .structure.plan import plan_structure
from .structure.shapes import connect_attention

_MOST_ACTIVATIONS, _MOST_ORIGINALS = 2 << 30, 512 << 20


@contextmanager
def started(
    model: nn.Module,
    processor: Any,
    config: OBCConfig,
    data: Any,
    options: Options,
    device: torch.device | None,
    work_dir: Path | None,
) -> Iterator[PreparedRun]:
    """Read the data, watch the model and make the plan. Whatever goes wrong inside, the model is put back."""
    check_has_no_adapters(model)
    if config.budget and config.budget.runtime:
        check_installed(config.budget.runtime)
    if is_frozen(model):
        raise OBCError("A frozen model cannot be compressed again. Load it without frozen=True.")
    start, processes = time.perf_counter(), ProcessGroup.launched()
    memory = min(processes.gather(int(options.memory_limit or free_memory())))
    if work_dir:
        processes.on_main(lambda: check_writable(work_dir, "finished work"))
    spills = [work_dir and work_dir / f"spill-{processes.rank}-{name}" for name in ("activations", "weights")]
    cache = SpillCache(min(memory // 4, _MOST_ACTIVATIONS), spills[0])
    originals = SpillCache(min(memory // 8, _MOST_ORIGINALS), spills[1])
    edits, progress = EditLog(originals), Progress(options.progress and processes.is_main)
    try:
        with observable(model) as observation, edits.all_or_nothing():
            plan = make_plan(model, config)
            calibration = read_calibration_data(data, model, processor, options)
            if any(isinstance(layer, Experts) for layer in plan.levels):
                calibration = calibration.without_padding()  # a router would hand it to the experts
            progress.say(str(calibration.summary))
            seen = survey(model, plan.counted, calibration)
            loss, work = options.loss or divergence, WorkStore(work_dir, processes)
            resources = Resources(processes, cache, memory, device)
            run = Run(model, config, calibration, seen, loss, edits, work, resources, progress)
            yield _planned(run, plan, options.batch_size, observation)
            run.progress.seconds["total"] = time.perf_counter() - start
        with uncompiled(model):
            connect_attention(model, edits)
            connect(model, edits)
    except BaseException as error:
        edits.rollback()
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
            raise OBCError(
                "Memory ran out. Pass a lower batch_size or memory_limit, or ignore the widest layers."
            ) from error
        raise
    finally:
        for resource in (progress, cache, originals):
            resource.close()


def _planned(run: Run, plan: Plan, batch_size: int | None, observation: EditLog) -> PreparedRun:
    uses, budget = run.survey.uses, run.config.budget
    if budget and budget.runtime and any(weight.is_meta for weight in run.model.parameters()):
        raise OBCError("A model that accelerate has offloaded cannot be timed in a runtime. Load it whole.")
    timed = batches_to_time(run.model, run.data, batch_size) if budget and budget.runtime else []
    for layer in list(plan.levels):
        is_fused = isinstance(layer, Experts)
        if layer not in uses:
            also = ", or is not a stack of matrices" if is_fused else ""
            plan.skip(layer, f"it saw no input during calibration{also}")
        elif is_fused and not run.config.budget and (misfit := plan.levels[layer].misfit(layer.shape[2])):
            plan.skip(layer, misfit)
        elif is_fused and layer_bytes(layer, plan.levels[layer], run.resources) > room_for(layer, run.resources):
            plan.skip(layer, "the Hessians of its experts do not fit in memory")
        elif not uses[layer].is_plain:
            plan.skip(layer, f"{type(layer.module).__name__} computes more than a product with its weight")
    plan.check_not_empty()
    warn_if_most_stays(run.model, plan)
    if run.loss is not divergence or run.config.budget or run.config.tuning_steps:
        check_loss(run.loss, run.model, run.data.typical)
    settle_objective(run, list(plan.levels), batch_size)
    check_correction(run.model, run.config.correction)
    if run.config.tuning_steps:
        check_tuning(run.model, run.data)
    if run.work.folder or run.resources.processes.size > 1:
        run.work = _scoped(run)

    structure = plan_structure(run.model, run.config, list(uses), plan.levels, run.data.typical, run.edits)
    positions = {layer: use.positions for layer, use in uses.items()}
    dense_costs, search_space = DenseCosts.of(run.model, positions, structure.attention), None
    with run.edits.trial():
        structure.apply_shapes(run.edits)
        for block in structure.shares:
            misfit = plan.levels[block.consumer].misfit(block.consumer.shape[2])
            if misfit and not run.config.budget:
                raise OBCError(
                    f"After {block.unit.setting}, {block.consumer.name} has a problem: {misfit}. Choose another share."
                )
        if run.config.budget:
            search_space = price_levels(run, plan, structure, dense_costs, timed)
    speed_check = SpeedCheck(run, search_space, timed, observation) if search_space and timed else None
    return PreparedRun(run, plan, dense_costs, structure, search_space, Report(), speed_check)


def _scoped(run: Run) -> WorkStore:
    """Return the part of the work directory for these weights, this data and this way of fitting."""
    model = run.model
    settings = model.config.to_dict() if hasattr(model, "config_class") else {}  # type: ignore[union-attr, operator]
    settings = {key: value for key, value in settings.items() if key not in ("_name_or_path", "transformers_version")}
    modules = [(name, type(module).__name__, module.extra_repr()) for name, module in model.named_modules()]
    grids = [state.header.activation for state in compressed_layers(model).values()]
    work = run.work.under(*tensors_of(model).values(), *run.data.identity())
    if len(set(run.resources.processes.gather(work.scope))) > 1:
        raise OBCError(
            "The processes hold different weights or data. Give each the whole of both: compress shards them."
        )
    work = work.under(sorted(settings.items()), modules, grids, run.config.sequential)
    if run.objective == "layer":
        return work
    return work.under(run.objective, run.data.seed, signature_of(run.loss, model, run.data.typical))
