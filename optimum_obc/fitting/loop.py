"""The order of work: which statistics are gathered when, and what a resumed run can skip."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from itertools import chain

from ..calibration.replay import Replay
from ..config.level import Level
from ..errors import listed, warn
from ..layers.kinds import Layer
from ..report.record import LayerReport
from ..solvers.exact import Ranking
from .collect import Group, ObservedInputs, from_both_models, from_dense_model, statistics_bytes
from .layer import apply, round_table, solve_one
from .run import Run

_MOST_STATISTICS = 768 << 20
Gather = Callable[[], ObservedInputs]


def solve_layers(
    run: Run,
    levels: Mapping[Layer, Level],
    tables: Mapping[Layer, Level],
    ranking_for: Callable[[Layer, Level], Ranking | None] = lambda layer, level: None,
) -> dict[str, LayerReport]:
    """Compress the layers in the order in which they run, with the model as it is now for reference."""
    since, work = len(run.edits), run.work.under("layers")
    groups = run.survey.groups({layer: level.activation_bits for layer, level in levels.items()})
    if run.config.sequential:
        work = work.under([(layer.name, level) for layer, level in (*tables.items(), *levels.items())])
    stores = {layer: work.under(layer.name, level) for layer, level in levels.items()}
    records, scarce = {}, []

    for layer, level in tables.items():
        with run.progress.task(layer, layer.name), run.timed("solving"):
            records[layer.name] = round_table(run, layer, level)
    if run.config.sequential:
        steps = in_order(run, groups, levels, since)
    else:
        unsolved = [group for group in groups if not all(stores[layer].exists() for layer in group)]
        steps = on_their_own(run, groups, {layer: [level] for layer, level in levels.items()}, unsolved, since)

    for group, gather in steps:
        entries = {layer: stores[layer].read() for layer in group}
        with run.progress.task(("inputs", group[0]), f"calibrating {group[0].name}"), run.timed("calibration"):
            observed = None if all(entries.values()) else gather()
        for layer, entry in entries.items():
            with run.progress.task(layer, layer.name) as progress, run.timed("solving"):
                if entry is None:
                    assert observed
                    entry = solve_one(run, layer, levels[layer], observed, ranking_for(layer, levels[layer]), progress)
                    stores[layer].write(entry)
                apply(run, layer, entry.tensors)
            records[layer.name] = LayerReport(**entry.facts["record"])
            if entry.facts["inputs"] < layer.shape[2]:
                scarce.append(f"{layer.name or 'the model'} ({entry.facts['inputs']} for {layer.shape[2]} columns)")
        del observed
    if scarce:
        warn(f"Too few calibration samples: some layers saw fewer inputs than they have columns: {listed(scarce, 3)}.")
    return records


def in_order(
    run: Run, groups: list[Group], levels: Mapping[Layer, Level], since: int, also: Mapping[Layer, Group] | None = None
) -> Iterator[tuple[Group, Gather]]:
    """Each group, to be compressed before the next is taken. `also` names what else changes with a layer."""
    changing = [
        [other.module for layer in group for other in (layer, *(also or {}).get(layer, ()))] for group in groups
    ]
    if not groups:
        return
    with run.edits.undone(since), run.timed("calibration"):
        replay = Replay(run.model, list(run.processes.share_of(run.data.batches)), run.cache, list(chain(*changing)))
    for index, group in enumerate(groups):
        replay.advance(list(chain(*changing[index:])))
        fits = any(levels[layer].changes_weights for layer in group)
        yield group, partial(from_both_models, run, replay, group, levels[group[0]].activation_bits, since, fits)


def on_their_own(
    run: Run, groups: list[Group], menus: Mapping[Layer, Collection[Level]], expected: list[Group], since: int
) -> Iterator[tuple[Group, Gather]]:
    """Each group, with its inputs in the dense model. One pass serves as many `expected` groups as fit."""
    ready: dict[Layer, ObservedInputs] = {}

    def widths(group: Group) -> set[int]:
        return {level.activation_bits for layer in group for level in menus[layer] if level.activation_bits}

    def gather(index: int) -> ObservedInputs:
        if groups[index][0] not in ready:
            chunk = chunks([groups[index], *(g for g in groups[index + 1 :] if g in expected)], run.memory)[0]
            ready.update(from_dense_model(run, {group[0]: widths(group) for group in chunk}, since))
        return ready.pop(groups[index][0])

    for index, group in enumerate(groups):
        yield group, partial(gather, index)


def chunks(groups: list[Group], memory: int) -> list[list[Group]]:
    """Runs of groups whose statistics fit in memory together."""
    result: list[list[Group]] = []
    room = 0
    for group in groups:
        if not result or statistics_bytes(group) > room:
            result.append([])
            room = min(memory // 4, _MOST_STATISTICS)
        result[-1].append(group)
        room -= statistics_bytes(group)
    return result
