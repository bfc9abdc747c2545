"""The loop over layers: which inputs are collected when, and what a resumed run can skip."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..calibration.inputs import OutputHessians, Reference, Wanted
from ..config.level import Level
from ..errors import listed, naming, warn
from ..layers.kinds import Layer
from ..report.record import LayerReport
from ..solvers.exact import Ranking
from ..storage.work import WorkStore
from .layer import apply, solve_one
from .problem import needs_output_hessian
from .run import Run
from .tables import round_table


@dataclass(frozen=True)
class Guidance:
    """What earlier stages hand on to the solving."""

    reference: Reference | None = None  # by default, layers are fitted to the model as it is now
    refitted: Mapping[Layer, Level] = field(default_factory=dict)  # that get new weights at any level, or at this one
    output_hessians: OutputHessians | None = None
    ranking_for: Callable[[Layer, Level], Ranking | None] | None = None  # a greedy run on the very same problem


def solve_layers(
    run: Run, levels: Mapping[Layer, Level], tables: Mapping[Layer, Level], guidance: Guidance
) -> dict[str, LayerReport]:
    """Compress the layers in the order in which they run."""
    levels = {**guidance.refitted, **levels}
    collector, problems = run.collector(guidance.reference, guidance.output_hessians), run.problems()
    groups = run.survey.groups({layer: level.input_format for layer, level in levels.items()})
    wanted = {layer: wanted_for(level, layer in guidance.refitted) for layer, level in levels.items()}
    stores = layer_stores(run.work, levels, tables, run.config.sequential)
    progress, records, facts = run.progress, {}, {}

    for layer, level in tables.items():
        with progress.task(layer, layer.name), progress.timed("solving"):
            records[layer.name] = round_table(run, layer, level)
    if run.config.sequential:
        steps = collector.sequentially(groups, wanted)
    else:
        unsolved = [group for group in groups if not all(stores[layer].exists() for layer in group)]
        steps = collector.independently(groups, wanted, unsolved)

    for group, collect in steps:
        entries = {layer: stores[layer].read() for layer in group}
        with progress.task(("inputs", group[0]), f"calibrating {group[0].name}"), progress.timed("calibration"):
            observed = None if all(entries.values()) else collect()
        for layer, entry in entries.items():
            with progress.task(layer, layer.name) as advance, progress.timed("solving"), naming(layer.name):
                if entry is None:
                    assert observed
                    level, is_refitted = levels[layer], layer in guidance.refitted
                    ranking = guidance.ranking_for(layer, level) if guidance.ranking_for else None
                    stores[layer].write(
                        entry := solve_one(layer, level, observed, problems, ranking, advance, is_refitted)
                    )
                apply(layer, run.survey.uses[layer], entry.tensors, run.edits)
            records[layer.name], facts[layer] = LayerReport(**entry.facts["record"]), entry.facts
        del observed
    _warn_of_few_inputs(
        {layer: own for layer, own in facts.items() if not _forgives(levels[layer], run.data.is_rationed)}
    )
    return records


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
