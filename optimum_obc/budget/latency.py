"""The prices of a latency budget: from the user's table, or from a runtime's timings.

These only have to be right against each other. Where a runtime is named, `speed_check.py` corrects their total.
"""

import platform
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from ..batches.batch import Batch
from ..config import OBCConfig
from ..config.level import Level
from ..config.settings import has_runtime_menu, wants_shapes_by_budget
from ..cores import undisturbed
from ..errors import ONNX_MODULES, require
from ..fitting.run import Run
from ..layers.kinds import Layer, all_layers
from ..runtimes import RUNTIMES, Runtime
from ..runtimes.timings import Timings, measure_timings
from ..stopwatch import machine
from ..storage.work import Entry, WorkStore
from ..structure.block import Block
from ..structure.plan import StructurePlan
from .costs import Latency
from .menus import Menus

_LEAST_GAIN = 0.85  # a level must take at most this share of a milder one's time, or it is not worth its harm


def latency_prices(
    run: Run, menus: Menus, tables: Mapping[Layer, Level], structure: StructurePlan, timed: list[Batch]
) -> tuple[Latency, Menus]:
    """Return the dense model's prices, and the menus without the levels of our own that gain nothing here."""
    budget = run.config.budget
    assert budget
    runtime = pricing_runtime(run.config, menus)
    if table := budget.timings or (not budget.runtime and _earlier_table(run.work, runtime, menus)):
        assert isinstance(table, dict)
        with run.edits.trial():  # such a table is for the shapes that the config fixes
            structure.apply_shapes(run.edits)
            return Latency(table, menus, {}), menus

    blocks, batch, store = list(structure.counts), timed[len(timed) // 2], _store(run, menus, structure, timed)
    measure = partial(undisturbed, partial(_measure, run, runtime, batch, menus, tables, blocks))
    with run.progress.task("prices", "timing the layers"), run.progress.timed("timing"):
        entry = store.read_or(lambda: Entry({}, run.resources.processes.on_main(measure)._asdict()))
    table, between = Timings(**entry.facts)
    seconds = {x: {level: table["layers"][x.name][str(level)] for level in menu} for x, menu in menus.items()}
    fused = _fused(run, runtime, menus)
    inside = {block: time for block, time in zip(blocks, between, strict=True) if not fused >= set(block.producers)}
    overheads = {layer: runtime.overhead(layer, own) for layer, own in seconds.items()}
    if has_runtime_menu(run.config):
        menus = {layer: _worth_offering(own, layer in fused) for layer, own in seconds.items()}
    return Latency(table, menus, inside, overheads), menus


def _fused(run: Run, runtime: Runtime, menus: Menus) -> set[Layer]:
    """Return the layers whose batch norm joins their kernel at some level."""
    return {x for x, menu in menus.items() if run.survey.uses[x].norms and any(runtime.fuses(x, y) for y in menu)}


def _measure(
    run: Run, runtime: Runtime, batch: Batch, menus: Menus, tables: Mapping[Layer, Level], blocks: list[Block]
) -> Timings:
    """A head that is tied to a rounded table has no choice, but saves time all the same."""
    levels = {table.parameter: level for table, level in tables.items()}
    heads = {x: [levels[x.parameter]] for x in all_layers(run.model) if x.parameter in levels and x not in tables}
    table, between = measure_timings(runtime, run.model, batch, menus | heads, blocks, _fused(run, runtime, menus))
    if heads:
        table["dense_total"] = table["other"] + sum(row["dense"] for row in table["layers"].values())
        table["other"] += sum(table["layers"].pop(head.name)[str(level)] for head, (level,) in heads.items())
    return Timings(table, between)


def has_known_prices(run: Run, menus: Menus, structure: StructurePlan, timed: list[Batch]) -> bool:
    return bool(run.config.budget and run.config.budget.timings) or _store(run, menus, structure, timed).exists()


def _store(run: Run, menus: Menus, structure: StructurePlan, timed: list[Batch]) -> WorkStore:
    runtime, batch = pricing_runtime(run.config, menus), timed[len(timed) // 2]
    fused = sorted(layer.name for layer in _fused(run, runtime, menus))
    problem = [(layer.name, menu) for layer, menu in menus.items()], [block.name for block in structure.counts], *fused
    return run.work.under("timings", runtime.name, problem, batch.form(), run.config.embedding_bits, machine())


def pricing_runtime(config: OBCConfig, menus: Menus) -> Runtime:
    """Return the budget's runtime. Without one, shapes alone are priced in torch, and all else in onnxruntime."""
    if config.budget and config.budget.runtime:
        return RUNTIMES[config.budget.runtime]
    has_bits = any(level.bits for menu in menus.values() for level in menu)
    return RUNTIMES["torch" if wants_shapes_by_budget(config) and not has_bits else "onnxruntime"]


def _worth_offering(seconds: Mapping[Level, float], is_fused: bool) -> list[Level]:
    """Keep the config's own level, the first, and those that clearly beat it.

    A sparse level must also beat the same level without zeros.
    A fused convolution is offered no zeros. Its neighbours would have to transpose their images for it, and that
    takes what the zeros save.
    """
    own, *others = seconds
    others = [level for level in others if not (is_fused and level.sparsity)]
    without_zeros = {(level.bits, level.activation_bits): time for level, time in seconds.items() if not level.sparsity}

    def rival(level: Level) -> float:
        milder = without_zeros.get((level.bits, level.activation_bits)) if level.sparsity else None
        return min(seconds[own], milder or seconds[own])

    return [own, *(level for level in others if seconds[level] < _LEAST_GAIN * rival(level))]


def _earlier_table(work: WorkStore, runtime: Runtime, menus: Menus) -> dict[str, Any] | None:
    """Return the table that an earlier release left in the work directory, for a budget without a runtime."""
    if runtime is not RUNTIMES["onnxruntime"]:
        return None
    versions = [require(module, "onnx").__version__ for module in ONNX_MODULES]
    problem = [(layer.name, layer.shape, menu) for layer, menu in menus.items()]
    entry = work.under("timings", problem, versions, platform.node(), torch.get_num_threads()).read()
    return entry and entry.facts
