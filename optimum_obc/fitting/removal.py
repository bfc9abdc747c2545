"""Removing heads, neurons and channels, block by block in the order in which they run."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..calibration.inputs import ObservedInputs
from ..config.level import Level
from ..config.settings import level_for
from ..errors import naming
from ..layers.kinds import Layer, all_layers
from ..layers.state import set_state, state_of
from ..report.record import LayerReport
from ..solvers import exact
from ..solvers.units import refit_columns, removal_order
from ..storage.work import Entry, WorkStore
from ..structure.block import Block
from ..structure.plan import StructurePlan
from ..structure.stock_config import describe_in_config, tensor_shapes
from .layer import shift_output
from .problem import LayerProblem
from .run import Run

_NO_SHARE = 1e-9  # a level with this share of zeros asks for a refit alone


@dataclass(frozen=True)
class Cuts:
    layers: dict[str, LayerReport]
    shapes: dict[str, dict[str, Any]]  # as in the report
    work: WorkStore  # for whatever is done to the model that these cuts have left


def remove_units(run: Run, plan: StructurePlan) -> Cuts:
    """Cut each block to its planned size. One that stays whole is still refitted, to make up for those before it."""
    blocks = {block.consumer: block for block in plan.counts}
    order = [layer for group in run.survey.groups(dict.fromkeys(blocks)) for layer in group]
    levels = {layer: _level(blocks[layer], plan, level_for(run.config, layer.name).damping) for layer in order}
    producers = _producers_to_refit(run, blocks, order)
    work = run.work.under([(layer.name, level) for layer, level in (levels | producers).items()])
    run, cuts = replace(run, work=work), Cuts({}, {}, work)
    if not blocks:
        return cuts
    original, collector, groups = tensor_shapes(run.model), run.collector(), [[layer] for layer in order]
    if run.config.sequential:
        groups = sorted(groups + run.survey.groups(producers), key=lambda group: run.survey.uses[group[0]].first)
        companions = {layer: block.modules for layer, block in blocks.items()}
        steps = collector.sequentially(groups, levels | producers, companions, weighed=blocks)
    else:
        steps = collector.independently(groups, {layer: [] for layer in blocks}, groups)

    for group, collect in steps:
        if block := blocks.get(group[0]):
            count, name = plan.counts[block], block.consumer.name
            cuts.layers[name] = _cut(run, block, count, levels[block.consumer], collect)
            cuts.shapes[name] = {"unit": str(block.unit), "before": block.count, "after": count}
        else:
            observed = cache(collect)
            for layer in group:
                _refit(run, layer, producers[layer], observed)

    for block in plan.counts:
        for layer in block.layers:
            record = LayerReport(0.0, None, 0.0, 0.0, str(block.unit), 0.0, "dense", ())
            cuts.layers.setdefault(layer.name, record).shape = layer.shape
    describe_in_config(run.model, plan.counts, original, run.data.typical, run.edits)
    return cuts


def _producers_to_refit(run: Run, blocks: Mapping[Layer, Block], order: list[Layer]) -> dict[Layer, Level]:
    """Return the layers that feed a block and read what an earlier cut has changed, each with a level to refit it."""
    if not (order and run.objective == "model" and run.config.sequential):
        return {}
    uses, first_cut = run.survey.uses, run.survey.uses[order[0]].first
    producers = [layer for block in blocks.values() for layer in block.producers if layer not in blocks]
    plain = [layer for layer in producers if uses[layer].first > first_cut and not state_of(layer)]
    return {layer: Level(_NO_SHARE, damping=level_for(run.config, layer.name).damping) for layer in plain}


def _cut(run: Run, block: Block, count: int, level: Level, observed: Callable[[], ObservedInputs]) -> LayerReport:
    """Leave a block its best `count` units, and refit the layer that reads them."""
    consumer = block.consumer

    def choose() -> Entry:
        inputs = observed()
        with naming(consumer.name):
            return _choose(block, count, run.problems().build(consumer, level, inputs))

    with run.progress.task(block, f"{block.unit} of {consumer.name}"), run.progress.timed("neurons"):
        entry = run.work.under("neurons", consumer.name).read_or(choose)
        for layer in all_layers(run.model):
            if layer.module in block.modules and state_of(layer):
                set_state(layer, None, run.edits)
        block.cut(entry.tensors["kept"], run.edits, entry.tensors["weight"])
        shift_output(consumer, run.survey.uses[consumer], entry.tensors.get("shift"), run.edits)
    return LayerReport(**entry.facts)


def _refit(run: Run, layer: Layer, level: Level, observed: Callable[[], ObservedInputs]) -> None:
    """Give a layer the weights that come closest to its dense outputs, on the inputs that it now gets."""

    def fit() -> Entry:
        layer_problem = run.problems().build(layer, level, observed())
        weight = exact.refit(layer_problem.problem, layer_problem.problem.support).to(layer.parameter.dtype)
        return Entry({"weight": weight, **layer_problem.shift(weight)}, {})

    with run.progress.timed("neurons"), naming(layer.name):
        entry = run.work.under("refit", layer.name).read_or(fit)
    run.edits.set(layer.module, layer.attribute, layer.from_matrix(entry.tensors["weight"]))
    shift_output(layer, run.survey.uses[layer], entry.tensors.get("shift"), run.edits)


def _level(block: Block, plan: StructurePlan, damping: float) -> Level:
    """Return a level that stands for the cut in the work directory."""
    return Level(plan.shares.get(block) or max(_NO_SHARE, 1 - plan.counts[block] / block.count), damping=damping)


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
