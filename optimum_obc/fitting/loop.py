"""The loop over layers: which inputs are collected when, and what a resumed run can skip."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..calibration.inputs import ObservedInputs, Reference, Sensitivities, Steps, Wanted
from ..config.level import Level
from ..errors import listed, naming, warn
from ..layers.kinds import Layer
from ..report.record import LayerReport
from ..solvers.exact import Ranking
from ..storage.work import Entry, WorkStore
from .layer import apply, solve_one
from .recipes import needs_output_hessian
from .run import Run
from .tables import TableRounder


@dataclass(frozen=True)
class Guidance:
    """What earlier stages hand on to the solving."""

    reference: Reference | None = None  # by default, layers are fitted to the model as it is now
    refitted: Mapping[Layer, Level] = field(default_factory=dict)  # that get new weights at any level, or at this one
    sensitivities: Sensitivities | None = None
    ranking_for: Callable[[Layer, Level], Ranking | None] | None = None  # a greedy run on the very same problem


def solve_layers(
    run: Run, levels: Mapping[Layer, Level], tables: Mapping[Layer, Level], guidance: Guidance
) -> dict[str, LayerReport]:
    """Compress the layers in the order in which they run, a group with one input at a time.

    Each step loads only the weights that it calls. Its pass starts from the outputs that the earlier steps have left,
    and those are freed once nothing reads them: see `calibration/replay.py`.
    """
    levels = {**guidance.refitted, **levels}
    stores, entries = layer_stores(run.work, levels, tables, run.config.sequential), {}
    steps = _steps(run, levels, guidance, stores)  # before the tables change, so that layers make up for them
    records = {}
    for table, level in tables.items():
        with run.progress.task(table, f"rounding {table.name}"), run.progress.timed("solving"):
            records[table.name] = TableRounder(run, table).install(level, run.edits)

    for group, collect in steps:
        finished = {layer: stores[layer].read() for layer in group}
        with run.progress.task(("inputs", group[0]), f"calibrating {group[0].name}"), run.progress.timed("calibration"):
            observed = None if all(finished.values()) else collect()
        for layer, entry in finished.items():
            with run.progress.task(layer, f"solving {layer.name}") as advance, run.progress.timed("solving"):
                if entry is None:
                    assert observed
                    entry = _solved(run, layer, levels[layer], observed, guidance, advance)
                    stores[layer].write(entry)
                apply(layer, run.survey.uses[layer], entry.tensors, run.edits)
            records[layer.name], entries[layer] = LayerReport(**entry.facts["record"]), entry.facts
        del observed
    _warn_of_few_inputs({x: facts for x, facts in entries.items() if not _forgives(levels[x], run.data.is_rationed)})
    return records


def _steps(run: Run, levels: Mapping[Layer, Level], guidance: Guidance, stores: Mapping[Layer, WorkStore]) -> Steps:
    collector = run.collector(guidance.reference, guidance.sensitivities)
    groups = run.survey.groups({layer: level.input_format for layer, level in levels.items()})
    wanted = {layer: wanted_for(level, layer in guidance.refitted) for layer, level in levels.items()}
    if run.config.sequential:
        return collector.sequentially(groups, wanted)
    unsolved = [group for group in groups if not all(stores[layer].exists() for layer in group)]
    return collector.independently(groups, wanted, unsolved)


def _solved(
    run: Run, layer: Layer, level: Level, observed: ObservedInputs, guidance: Guidance, advance: Callable[[float], None]
) -> Entry:
    ranking = guidance.ranking_for(layer, level) if guidance.ranking_for else None
    with naming(layer.name):
        return solve_one(layer, level, observed, run.problems(), ranking, advance, layer in guidance.refitted)


def wanted_for(level: Level, is_refitted: bool = False) -> Wanted:
    formats = frozenset(filter(None, [level.input_format]))
    return Wanted(formats, level.changes_weights or is_refitted, needs_output_hessian(level))


def layer_stores(
    work: WorkStore, levels: Mapping[Layer, Level], tables: Mapping[Layer, Level], is_sequential: bool
) -> dict[Layer, WorkStore]:
    work = work.under("layers")
    if is_sequential:
        work = work.under([(layer.name, level) for layer, level in (*tables.items(), *levels.items())])
    return {layer: work.under(layer.name, level) for layer, level in levels.items()}


def _forgives(level: Level, is_rationed: bool) -> bool:
    """Return whether too few inputs are no cause for a warning, since we chose to take few for such a level."""
    return is_rationed and level.is_fine_alone


def _warn_of_few_inputs(facts: Mapping[Layer, dict[str, Any]]) -> None:
    scarce, rare = [], []
    for layer, own in facts.items():
        columns = layer.shape[2]
        if few := [f"{expert} ({count})" for expert, count in enumerate(own.get("tokens", ())) if count < columns]:
            rare.append(f"{layer.name}: {listed(few, 16)}")
        elif own["inputs"] < columns:
            scarce.append(f"{layer.name or 'the model'} ({own['inputs']} for {columns} columns)")
    if scarce:
        warn(
            f"Too few calibration samples: some layers saw fewer inputs than they have columns: {listed(scarce, 3)}. "
            "Pass more data, or a larger num_samples."
        )
    if rare:
        warn(
            "Too few calibration samples: these experts saw fewer tokens (in brackets) than they have inputs, so they "
            f"are compressed partly by the size of their weights alone. {'; '.join(rare)}."
        )
