"""Setting a run up: everything that can be checked or refused before the work starts."""

import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .budget.allocate import SearchSpace, choose_levels, choose_shapes, price_levels
from .budget.costs import DenseCosts
from .budget.database import stored_ranking
from .budget.speed_check import SpeedCheck
from .calibration.closeness import check_loss, divergence, signature_of
from .calibration.resources import Resources, free_memory
from .calibration.survey import survey
from .checkpoint.history import describe_model
from .config import OBCConfig
from .config.level import Level
from .config.options import Options
from .data.calibration import read_calibration_data
from .distributed import ProcessGroup
from .errors import OBCError, warn
from .fitting.correction import MOST_BATCHES, check_correction
from .fitting.estimate import Estimate, estimate, layer_bytes, room_for
from .fitting.objective import settle_objective
from .fitting.run import Run
from .fitting.tuning.loop import check_tuning
from .frozen.freezing import is_frozen
from .layers.calls import observable
from .layers.edits import EditLog
from .layers.kinds import Experts, Layer
from .layers.plan import Plan, make_plan, warn_if_most_stays
from .layers.slots import tensors_of
from .layers.state import compressed_layers, connect
from .layers.wrappers import check_has_no_adapters, uncompiled
from .report import Report
from .report.progress import Progress
from .report.units import table
from .runtimes.running import check_installed
from .runtimes.speed import batches_to_time
from .solvers.exact import Ranking
from .storage.atomic import check_writable
from .storage.spill import SpillCache
from .storage.work import WorkStore
from .structure.plan import StructurePlan, plan_structure
from .structure.shapes import connect_attention

_MOST_ACTIVATIONS, _MOST_ORIGINALS = 2 << 30, 512 << 20
# What each stage takes, in forward passes over the batches that it uses.
_NEURON_PASSES, _CORRECTION_PASSES, _TUNING_PASSES = 5, 4, 4.5


@dataclass
class PreparedRun:
    """A run with its plan."""

    run: Run
    plan: Plan
    dense_costs: DenseCosts
    structure: StructurePlan
    search_space: SearchSpace | None
    report: Report
    speed_check: SpeedCheck | None = None

    def estimate(self, scoring: bool = True) -> Estimate:
        run, config = self.run, self.run.config
        batches, blocks = len(run.data.unpadded), self.structure.counts
        corrected_share = {"none": 0, "auto": min(1, MOST_BATCHES / batches)}.get(config.correction, 1)
        tuned_share = config.tuning_steps * run.resources.processes.size / batches
        passes: dict[Hashable, float] = {block: _NEURON_PASSES / len(blocks) for block in blocks}
        passes["correction"] = _CORRECTION_PASSES * corrected_share
        if self.speed_check:
            passes |= self.speed_check.passes()
        passes["tuning"] = _TUNING_PASSES * tuned_share
        levels = self.plan.levels
        if self.search_space and scoring:
            levels = self.search_space.typical_levels()
            passes |= self.search_space.scoring_passes(run.model, run.data)
        return estimate(run, levels, self.plan.tables, passes)

    def announce(self) -> None:
        expected = self.estimate()
        if expected.advice:
            warn(expected.advice)
        self.run.progress.say(str(expected))
        self.run.progress.expect(expected.tasks)

    def describe(self) -> str:
        rows = [["layer", "level", "shape"]]
        for layer, level in (self.plan.tables | self.plan.levels).items():
            name = "by budget" if self.search_space and layer in self.search_space.menus else str(level)
            rows.append([layer.name, name, "x".join(map(str, layer.parameter.shape))])
        lines = [f"Skipped {name}: {reason}." for name, reason in self.plan.skipped.items()]
        lines += [f"Cannot cut {name}: {reason}." for name, reason in self.structure.refused.items()]
        for block, count in self.structure.counts.items():
            after = count if block in self.structure.shares else "as many as the budget chooses"
            lines.append(f"The {block.unit} before {block.consumer.name}: {block.count} -> {after}.")
        expected = self.estimate()
        return "\n".join(
            [*table(rows, 3), "", *lines, str(self.run.data.summary), *filter(None, [expected.advice]), str(expected)]
        )

    def attempts(self) -> Iterator[None]:
        """Yield for each time that the model is to be fitted: once, or again if it is slower than its budget asks."""
        run, plan = self.run, self.plan
        work, levels, skipped, mark = run.work, dict(plan.levels), dict(plan.skipped), len(run.edits)
        yield
        while self.speed_check and not self.speed_check.is_finished(self.report):
            run.edits.rollback(mark)
            run.work, plan.levels, plan.skipped, self.report = work, dict(levels), dict(skipped), Report()
            yield

    def settle_shapes(self) -> None:
        """Let the budget choose the sizes that the config leaves open."""
        space, edits = self.search_space, self.run.edits
        if not space or not self.structure.free:
            return

        def choose() -> None:
            self.structure.counts |= choose_shapes(self.run, space)
            self.structure.apply_shapes(edits, self.structure.free)

        with self.run.progress.timed("budget"), edits.trial():
            self.structure.apply_shapes(edits, self.structure.shares)
            if self.speed_check:
                self.speed_check.rehearse(choose, self.plan.tables)
            choose()

    def settle_levels(self) -> None:
        """Let the budget choose, if there is one, and drop the layers that stay dense."""
        budget = self.run.config.budget
        if self.search_space and budget:
            with self.run.progress.timed("budget"):
                if self.speed_check:
                    self.speed_check.rehearse(lambda: None, self.plan.tables)
                self.plan.levels, self.report.reduction[budget.metric] = choose_levels(self.run, self.search_space)
        for layer, level in list(self.plan.levels.items()):
            if level.is_dense or not layer.parameter.numel():
                self.plan.skip(layer, "the budget leaves it dense" if budget else "its settings leave it dense")
        if budget and (self.plan.levels or self.plan.tables):
            self.run.progress.expect(self.estimate(scoring=False).tasks)

    def ranking_for(self, layer: Layer, level: Level) -> Ranking | None:
        """Return a budget's greedy run, which without sequential fitting was on the very same problem."""
        if self.run.config.sequential or not self.search_space:
            return None
        return stored_ranking(self.run.work, layer, level, self.run.resources.device_for(layer))

    def finish(self) -> Report:
        report = self.report
        reduction, report.size = self.dense_costs.reached(self.run.model)
        report.reduction |= reduction
        report.skipped |= {name: why for name, why in self.plan.skipped.items() if name not in report.layers}
        report.skipped |= self.structure.refused
        summary = self.run.data.summary
        report.columns, report.samples, report.tokens = summary.columns, summary.samples, summary.tokens
        report.objective, report.settings = self.run.objective, repr(self.run.config)
        report.model = describe_model(self.run.model)
        report.batches, report.seconds = summary.batches, self.run.progress.seconds
        return report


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
