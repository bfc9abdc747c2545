"""Removing heads, neurons and channels: all at once if a budget has chosen them, or else block by block."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration.inputs import ObservedInputs, Reference, Wanted
from ..config.level import Level
from ..config.settings import level_for
from ..errors import naming
from ..layers.edits import EditLog
from ..layers.kinds import Layer, all_layers
from ..layers.state import set_state, state_of
from ..report.record import LayerReport
from ..solvers.units import refit_columns, removal_order
from ..storage.work import Entry, WorkStore
from ..structure.block import Block
from ..structure.plan import StructurePlan
from ..structure.stock_config import describe_in_config, tensor_shapes
from .layer import apply, shift_output, solve_one
from .loop import Guidance
from .problem import LayerProblem
from .run import Run


class Selection(NamedTuple):
    """The units that a block keeps."""

    units: Tensor
    shift: Tensor | None  # the mean of what the others added to its output, if no refit can make up for them


@dataclass(frozen=True)
class Cuts:
    layers: dict[str, LayerReport]
    shapes: dict[str, dict[str, Any]]  # as in the report
    work: WorkStore  # for whatever is done to the model that these cuts have left
    guidance: Guidance = Guidance()

    def with_records(self, solved: Mapping[str, LayerReport]) -> dict[str, LayerReport]:
        """Add the records of the solving. A layer that was only refitted still goes by the name of its cut."""
        refitted = {x: replace(y, method=self.layers[x].method) for x, y in solved.items() if y.level == "dense"}
        return {**self.layers, **solved, **refitted}


def cut_at_once(run: Run, selections: Mapping[Block, Selection]) -> Cuts:
    """Leave each block the units that were chosen for it. The layers are refitted when they are solved."""
    mark, original = len(run.edits), tensor_shapes(run.model)
    counts = {block: len(selection.units) for block, selection in selections.items()}
    smaller = [block for block, count in counts.items() if count < block.count]
    for block in smaller:
        _forget_states(run.model, block, run.edits)
        block.cut(selections[block].units, run.edits)
        shift_output(block.consumer, run.survey.uses[block.consumer], selections[block].shift, run.edits)
    describe_in_config(run.model, counts, original, run.data.trial, run.edits)

    kept_outputs = {x: rows for block in smaller for x, rows in block.kept_outputs(selections[block].units).items()}
    reference = Reference(mark, frozenset(block.consumer for block in smaller), kept_outputs)
    guidance = Guidance(reference, refitted_after_cuts(run, counts))
    work = run.work.under("cut at once", *(x for selection in selections.values() for x in selection))
    return Cuts(_records(counts, {}), _shapes(counts), work, guidance)


def refitted_after_cuts(run: Run, counts: Mapping[Block, int]) -> dict[Layer, Level]:
    """Return the blocks' layers from the first cut on, which make up for what is gone, each with a dense level."""
    uses = run.survey.uses
    first_cut = min((uses[x.consumer].first for x, count in counts.items() if count < x.count), default=torch.inf)
    layers = [layer for block, count in counts.items() if count for layer in block.layers]
    return {
        x: _floats(run, x) for x in layers if uses[x].first >= first_cut and not state_of(x) and x.parameter.numel()
    }


def remove_units(run: Run, plan: StructurePlan) -> Cuts:
    """Choose each block's units on the inputs that the earlier cuts leave it. One that stays whole is refitted."""
    blocks, producers = {block.consumer: block for block in plan.counts}, _producers_to_refit(run, plan)
    run, records = replace(run, work=work_after_cuts(run, plan)), {}
    if not blocks:
        return Cuts({}, {}, run.work)
    original, collector = tensor_shapes(run.model), run.collector()
    groups = [[layer] for layer in _in_order(run, plan)]
    wanted = dict.fromkeys(producers, Wanted()) | dict.fromkeys(blocks, Wanted(output_hessian=True))
    if run.config.sequential:
        groups = sorted(groups + run.survey.groups(producers), key=lambda group: run.survey.uses[group[0]].first)
        steps = collector.sequentially(groups, wanted, {layer: block.modules for layer, block in blocks.items()})
    else:
        steps = collector.independently(groups, wanted, groups)

    for group, collect in steps:
        if block := blocks.get(group[0]):
            records[block.consumer.name] = _cut(run, block, plan.counts[block], collect)
        else:
            observed = cache(collect)
            for layer in group:
                _refit(run, layer, producers[layer], observed)
    describe_in_config(run.model, plan.counts, original, run.data.trial, run.edits)
    return Cuts(_records(plan.counts, records), _shapes(plan.counts), run.work)


def work_after_cuts(run: Run, plan: StructurePlan) -> WorkStore:
    """Return the store of `remove_units`. Its key spells each share as a level, and none as a tiny one."""
    shares = {x.consumer: plan.shares.get(x) or 1 - count / x.count for x, count in plan.counts.items()}
    layers = [*_in_order(run, plan), *_producers_to_refit(run, plan)]
    return run.work.under([(x.name, replace(_floats(run, x), sparsity=shares.get(x) or 1e-9)) for x in layers])


def _floats(run: Run, layer: Layer) -> Level:
    return Level(damping=level_for(run.config, layer.name).damping)


def _in_order(run: Run, plan: StructurePlan) -> list[Layer]:
    return [layer for group in run.survey.groups({block.consumer: None for block in plan.counts}) for layer in group]


def _producers_to_refit(run: Run, plan: StructurePlan) -> dict[Layer, Level]:
    """Return the layers that feed a block and read what an earlier cut has changed, each with a dense level."""
    if not (plan.counts and run.objective == "model" and run.config.sequential):
        return {}
    uses, consumers = run.survey.uses, _in_order(run, plan)
    producers = [layer for block in plan.counts for layer in block.producers if layer not in consumers]
    return {x: _floats(run, x) for x in producers if uses[x].first > uses[consumers[0]].first and not state_of(x)}


def _cut(run: Run, block: Block, count: int, observed: Callable[[], ObservedInputs]) -> LayerReport:
    """Leave a block its best `count` units, and refit the layer that reads them."""
    consumer = block.consumer

    def choose() -> Entry:
        inputs = observed()
        with naming(consumer.name):
            return _choose(block, count, run.problems().build(consumer, _floats(run, consumer), inputs))

    with run.progress.task(block, f"{block.unit} of {consumer.name}"), run.progress.timed("neurons"):
        entry = run.work.under("neurons", consumer.name).read_or(choose)
        _forget_states(run.model, block, run.edits)
        block.cut(entry.tensors["kept"], run.edits, entry.tensors["weight"])
        shift_output(consumer, run.survey.uses[consumer], entry.tensors.get("shift"), run.edits)
    return LayerReport(**entry.facts)


def _refit(run: Run, layer: Layer, level: Level, observed: Callable[[], ObservedInputs]) -> None:
    """Give a layer the weights that come closest to its dense outputs, on the inputs that it now gets."""

    def fit() -> Entry:
        return solve_one(layer, level, observed(), run.problems(), None, lambda share: None, is_refitted=True)

    with run.progress.timed("neurons"), naming(layer.name):
        entry = run.work.under("refit", layer.name).read_or(fit)
    apply(layer, run.survey.uses[layer], entry.tensors, run.edits)


def _forget_states(model: torch.nn.Module, block: Block, edits: EditLog) -> None:
    """A layer that was compressed before is left with plain floats, since its codes no longer fit it."""
    for layer in all_layers(model):
        if layer.module in block.modules and state_of(layer):
            set_state(layer, None, edits)


def _records(counts: Mapping[Block, int], known: dict[str, LayerReport]) -> dict[str, LayerReport]:
    """Return a record for each of the blocks' layers, with its present shape."""
    records = dict(known)
    for block in counts:
        for layer in block.layers:
            record = records.get(layer.name, LayerReport(0.0, None, 0.0, 0.0, str(block.unit), 0.0, "dense", ()))
            records[layer.name] = replace(record, shape=layer.shape)
    return records


def _shapes(counts: Mapping[Block, int]) -> dict[str, dict[str, Any]]:
    return {x.consumer.name: {"unit": str(x.unit), "before": x.count, "after": count} for x, count in counts.items()}


def choose_units(block: Block, count: int, layer_problem: LayerProblem) -> Tensor:
    """Return the units to keep."""
    problem = layer_problem.problem
    columns = block.columns_of(torch.arange(block.count), problem.weight.shape[2])
    allowed = None
    if block.groups and count:
        groups, each = block.layout(count)
        whole = removal_order(problem, columns.view(block.groups, -1), block.groups - groups)[0]
        quotas = torch.full((block.groups,), block.count // block.groups - each).index_fill_(0, whole, block.count)
        allowed = partial(_within_quotas, quotas)
    gone = removal_order(problem, columns, block.count - count, allowed)[0] if count else torch.arange(block.count)
    return torch.ones(block.count, dtype=torch.bool).index_fill_(0, gone, False).nonzero()[:, 0]


def rank_units(block: Block, counts: list[int], layer_problem: LayerProblem) -> tuple[Tensor, list[float]]:
    """Return which units stay at each of these sizes, as `[sizes, units]`, and the loss there after a refit."""
    problem, kept = layer_problem.problem, torch.ones(len(counts), block.count, dtype=torch.bool)
    if block.groups:  # whose sizes are not nested
        choices = [choose_units(block, count, layer_problem) for count in counts]
        for row, units in zip(kept, choices, strict=True):
            row.fill_(False).index_fill_(0, units, True)
        errors = (refitted(block, units, layer_problem)[1] - problem.weight for units in choices)
        return kept, [float((problem.times_hessians(error) * error).sum()) for error in errors]
    columns = block.columns_of(torch.arange(block.count), problem.weight.shape[2])
    order, totals = removal_order(problem, columns, block.count - min(counts))
    for row, count in zip(kept, counts, strict=True):
        row[order[: block.count - count]] = False
    return kept, [float(totals[block.count - count - 1]) if count < block.count else 0.0 for count in counts]


def _within_quotas(quotas: Tensor, gone: Tensor) -> Tensor:
    by_group = gone.view(len(quotas), -1)
    return (by_group.sum(1) < quotas).repeat_interleave(by_group.shape[1])


def refitted(block: Block, kept: Tensor, layer_problem: LayerProblem) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Return the consumer's matrix for these units, the same at full width with zeros, and its shift."""
    problem = layer_problem.problem
    columns = block.columns_of(kept, problem.weight.shape[2]).flatten().sort().values.to(problem.weight.device)
    weight = (refit_columns(problem, columns) * problem.support[..., columns]).to(problem.storage)
    full = weight.new_zeros(problem.weight.shape).index_copy_(2, columns, weight)
    return weight, full, layer_problem.shift(full)


def _choose(block: Block, count: int, layer_problem: LayerProblem) -> Entry:
    start = time.perf_counter()
    kept = choose_units(block, count, layer_problem)
    weight, full, shift = refitted(block, kept, layer_problem)
    loss, damping = layer_problem.relative_loss(full), layer_problem.problem.curvature.damping
    record = LayerReport(0.0, None, loss, damping, str(block.unit), time.perf_counter() - start, "dense", weight.shape)
    return Entry({"kept": kept, "weight": weight, **shift}, asdict(record))
