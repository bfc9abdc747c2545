"""Gathering what a group of layers is solved from, on the dense model or on both models at once."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..calibration.moments import Moments, Statistics
from ..calibration.replay import Replay, StopForward
from ..data.batch import Batch
from ..errors import OBCError, naming
from ..layers.calls import tapped
from ..layers.kinds import Convolution, Layer
from ..solvers import activations
from ..solvers.activations import ActivationGrid
from ..solvers.hessian import Curvature, all_finite
from .run import Run

Group = list[Layer]  # layers that share their input. The first one is watched for all.
See = Callable[[Layer, list[Tensor]], None]


@dataclass
class ObservedInputs:
    """What calibration found out about a group's input."""

    statistics: Statistics | None
    grids: dict[int, ActivationGrid]  # by number of bits
    projected: dict[Layer, slice] = field(default_factory=dict)  # each layer's rows, if drifts are in output space
    curvatures: dict[tuple[float, bool], Curvature] = field(default_factory=dict)


def statistics_bytes(group: Group) -> int:
    groups, _, columns = group[0].shape
    return 8 * groups * columns * (columns + 2048)


def from_dense_model(run: Run, wanted: dict[Layer, set[int]], since: int) -> dict[Layer, ObservedInputs]:
    """One pass for all of these layers, each with the activation widths that it needs grids for."""
    moments = {layer: Moments(layer.shape[0], layer.shape[2], run.device_for(layer)) for layer in wanted}
    counts = {layer: torch.zeros(activations.BINS, dtype=torch.int64) for layer, bits in wanted.items() if bits}

    def see(layer: Layer, inputs: list[Tensor]) -> None:
        for groups, patch in layer.patches(inputs):
            moments[layer].add(groups, patch)
        if layer in counts:
            counts[layer] += sum(map(activations.histogram, inputs))

    with run.edits.undone(since), _watching(run, list(wanted), see) as start:
        for batch in run.processes.share_of(run.data.batches):
            start(batch)
            try:
                batch.run(run.model)
            except StopForward:
                continue
    observed = {}
    for layer, widths in wanted.items():
        with naming(layer.name):
            statistics = moments.pop(layer).finish(run.processes)
        total = run.processes.sum(counts[layer]) if widths else torch.empty(0)
        observed[layer] = ObservedInputs(
            statistics, {b: activations.grid_from(total, b, layer.parameter.dtype) for b in widths}
        )
    return observed


def from_both_models(
    run: Run, replay: Replay, group: Group, bits: int | None, since: int, fits: bool
) -> ObservedInputs:
    """The group's inputs in the model as compressed so far, against those in the dense model."""
    leader = group[0]
    with naming(leader.name):
        grid = None
        if bits:
            counts = run.processes.sum(replay.attempt(lambda: _count_values(run, replay, leader)))
            grid = activations.grid_from(counts, bits, leader.parameter.dtype)
        observed = ObservedInputs(None, {grid.bits: grid} if grid else {})
        if not fits:
            return observed

        projection, rows = None, 0
        if 2 * sum(layer.shape[1] for layer in group) < leader.shape[2]:  # then drifts are cheaper in output space
            projection = torch.cat([layer.matrix() for layer in group], 1).to(run.device_for(leader))
            for layer in group:
                observed.projected[layer] = slice(rows, rows := rows + layer.shape[1])
        moments = replay.attempt(lambda: _compare(run, replay, leader, grid, projection, since))
        observed.statistics = moments.finish(run.processes)
        return observed


def _count_values(run: Run, replay: Replay, layer: Layer) -> Tensor:
    counts = torch.zeros(activations.BINS, dtype=torch.int64)

    def see(_: Layer, inputs: list[Tensor]) -> None:
        if not all(map(all_finite, inputs)):
            raise OBCError("Its input holds NaN or infinity. Check the calibration data and the layers before it.")
        counts.add_(sum(map(activations.histogram, inputs)))

    with _watching(run, [layer], see) as start:
        for index, batch in enumerate(replay.batches):
            start(batch)
            replay.run(index, "compressed")
    return counts


def _compare(
    run: Run, replay: Replay, layer: Layer, grid: ActivationGrid | None, projection: Tensor | None, since: int
) -> Moments:
    groups, _, columns = layer.shape
    differs = bool(grid) or len(run.edits) > since
    size = columns if projection is None else projection.shape[1]
    moments, seen = Moments(groups, columns, run.device_for(layer), size if differs else 0), list[list[Tensor]]()
    spent, is_paired = replay.spent("dense"), differs

    def see(_: Layer, inputs: list[Tensor]) -> None:
        seen.append([x.clone() for x in inputs] if run.survey.uses[layer].calls > 1 else inputs)

    with _watching(run, [layer], see) as start:
        for index, batch in enumerate(replay.batches):
            if differs:
                start(batch)
                with run.edits.undone(since, spent):
                    replay.run(index, "dense", as_traced=True)
            dense, seen[:] = seen[:], []
            start(batch)
            replay.run(index, "compressed")
            # Behind a router, the two models send a layer different tokens, which cannot be paired.
            is_paired &= [x.shape for call in dense for x in call] == [x.shape for call in seen for x in call]
            for call, inputs in enumerate(seen):
                inputs = [grid(x) for x in inputs] if grid else inputs
                _add(moments, layer, inputs, dense[call] if is_paired else None, projection)
            seen.clear()
    moments.check()
    if not is_paired:
        moments.forget_drift()
    return moments


def _add(
    moments: Moments, layer: Layer, inputs: list[Tensor], dense: list[Tensor] | None, projection: Tensor | None
) -> None:
    if dense is None:
        for groups, patch in layer.patches(inputs):
            moments.add(groups, patch)
        return
    precise = torch.promote_types(inputs[0].dtype, torch.float32)
    drifts = layer.patches([theirs.to(precise) - mine for theirs, mine in zip(dense, inputs, strict=True)])
    for (groups, patch), (_, drift) in zip(layer.patches(inputs), drifts, strict=True):
        if projection is not None:
            drift = drift.to(projection.device) @ projection[groups].mT.to(precise)
        moments.add(groups, patch, drift)


@contextmanager
def _watching(run: Run, layers: list[Layer], see: See) -> Iterator[Callable[[Batch], None]]:
    """Show these layers' inputs to `see`, and end each pass as early as is safe. Yields what starts a pass."""
    uses, unseen, current = run.survey.uses, set[Layer](), list[Batch]()
    end = max(uses[layer].last for layer in layers)
    once = all(uses[layer].calls == 1 for layer in layers)

    def start(batch: Batch) -> None:
        unseen.update(layers)
        current[:] = [batch]

    def tap(layer: Layer, inputs: list[Tensor]) -> None:
        if any(x.numel() for x in inputs):
            see(layer, inputs if isinstance(layer, Convolution) else [current[0].real(x) for x in inputs])
        unseen.discard(layer)
        if once and not unseen:
            raise StopForward

    def stop(*_: object) -> None:
        raise StopForward

    with ExitStack() as stack:
        stack.enter_context(tapped(layers, tap))
        if run.survey.is_static and not once:
            stack.enter_context(tapped([layer for layer, use in uses.items() if use.first > end], stop))
        yield start
