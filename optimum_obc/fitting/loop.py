"""The loop over layers: which inputs are collected when, and what a resumed run can skip."""

from collections.abc import Callable, Mapping

from ..config.level import Level
from ..errors import listed, naming, warn
from ..layers.kinds import Layer
from ..report.record import LayerReport
from ..solvers.exact import Ranking
from .layer import apply, round_table, solve_one
from .run import Run


def solve_layers(
    run: Run,
    levels: Mapping[Layer, Level],
    tables: Mapping[Layer, Level],
    ranking_for: Callable[[Layer, Level], Ranking | None],
) -> dict[str, LayerReport]:
    """Compress the layers in the order in which they run. The model as it is now is the reference."""
    collector, problems, progress = run.collector(), run.problems(), run.progress
    groups = run.survey.groups({layer: level.activation_bits for layer, level in levels.items()})
    work = run.work.under("layers")
    if run.config.sequential:
        work = work.under([(layer.name, level) for layer, level in (*tables.items(), *levels.items())])
    stores = {layer: work.under(layer.name, level) for layer, level in levels.items()}
    records, scarce, rare = {}, [], list[str]()

    for layer, level in tables.items():
        with progress.task(layer, layer.name), progress.timed("solving"):
            records[layer.name] = round_table(layer, level, run.resources.device_for(layer), run.edits)
    if run.config.sequential:
        steps = collector.sequentially(groups, levels)
    else:
        unsolved = [group for group in groups if not all(stores[layer].exists() for layer in group)]
        steps = collector.independently(groups, {layer: [level] for layer, level in levels.items()}, unsolved)

    for group, collect in steps:
        entries = {layer: stores[layer].read() for layer in group}
        with progress.task(("inputs", group[0]), f"calibrating {group[0].name}"), progress.timed("calibration"):
            observed = None if all(entries.values()) else collect()
        for layer, entry in entries.items():
            with progress.task(layer, layer.name) as advance, progress.timed("solving"):
                if entry is None:
                    assert observed
                    ranking = ranking_for(layer, levels[layer])
                    with naming(layer.name):
                        entry = solve_one(layer, levels[layer], observed, problems, ranking, advance)
                    stores[layer].write(entry)
                apply(layer, run.survey.uses[layer], entry.tensors, run.edits)
            records[layer.name] = LayerReport(**entry.facts["record"])
            if "tokens" in entry.facts:
                few = [f"{i} ({count})" for i, count in enumerate(entry.facts["tokens"]) if count < layer.shape[2]]
                rare += [f"{layer.name}: {listed(few, 16)}"] if few else []
            elif entry.facts["inputs"] < layer.shape[2]:
                scarce.append(f"{layer.name or 'the model'} ({entry.facts['inputs']} for {layer.shape[2]} columns)")
        del observed
    if scarce:
        warn(f"Too few calibration samples: some layers saw fewer inputs than they have columns: {listed(scarce, 3)}.")
    if rare:
        warn(
            "Too few calibration samples: these experts saw fewer tokens (in brackets) than they have inputs, so they "
            f"are compressed partly by the size of their weights alone. {'; '.join(rare)}."
        )
    return records
