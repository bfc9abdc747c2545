"""Collecting the statistics of layers' inputs, on the dense model or on the dense and compressed ones together."""

from collections.abc import Callable, Collection, Container, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import torch
from torch import Tensor, nn

from ..config.level import Level
from ..data.batch import Batch
from ..errors import OBCError, naming
from ..layers.calls import tapped
from ..layers.edits import EditLog
from ..layers.kinds import Convolution, Experts, Layer
from ..solvers import activations
from ..solvers.activations import ActivationGrid
from ..solvers.hessian import Curvature, all_finite
from .comparison import Comparison, LayerCall
from .gradients import GradientCollector
from .moments import NOT_FINITE, Moments, Statistics
from .replay import Replay, StopForward
from .resources import Resources
from .skips import following
from .survey import Survey

_MOST_STATISTICS = 768 << 20
Group = list[Layer]  # layers that share their input. The first one is watched for all.


@dataclass
class ObservedInputs:
    """What calibration found out about a group's input."""

    statistics: Statistics | None
    grids: dict[int, ActivationGrid]  # by number of bits
    projected: dict[Layer, slice] = field(default_factory=dict)  # each layer's rows, if drifts are in output space
    curvatures: dict[tuple[float, bool], Curvature] = field(default_factory=dict)
    output_hessians: dict[Layer, Tensor] = field(default_factory=dict)  # under the model's objective


# Each group, with a function that collects its inputs. A resumed run need not call that.
Steps = Iterator[tuple[Group, Callable[[], ObservedInputs]]]


class InputCollector:
    """Runs the model to observe its layers' inputs. "Dense" is the model as it was when this was made."""

    def __init__(
        self,
        model: nn.Module,
        edits: EditLog,
        batches: Sequence[Batch],
        survey: Survey,
        resources: Resources,
        gradients: GradientCollector | None = None,
    ) -> None:
        """With `gradients`, inputs are observed for the model's objective, and otherwise for each layer's own."""
        self._gradients = gradients
        self._model, self._edits, self._survey, self._resources = model, edits, survey, resources
        self._processes = resources.processes
        self._batches = list(self._processes.share_of(batches))
        self._dense_mark = len(edits)

    def sequentially(
        self,
        groups: list[Group],
        levels: Mapping[Layer, Level],
        also: Mapping[Layer, list[nn.Module]] | None = None,
        weighed: Container[Layer] | None = None,
    ) -> Steps:
        """Yield groups that are each compressed before the next is observed.

        `also` change along with a layer. `weighed` need an output Hessian: by default, all whose weights change.
        """
        weighed = weighed or {layer for layer, level in levels.items() if level.changes_weights}
        if not groups:
            return
        changing = []
        for group in groups:
            companions = [other for layer in group for other in (also or {}).get(layer, ())]
            changing.append([layer.module for layer in group] + companions)
        with self._edits.undone(self._dense_mark):
            replay = Replay(self._model, self._batches, self._resources.cache, list(chain(*changing)))
        for index, group in enumerate(groups):
            replay.advance(list(chain(*changing[index:])))
            upcoming = [layer for later in groups[index:] for layer in later if layer in weighed]
            yield group, partial(self._from_both_models, replay, group, [levels[layer] for layer in group], upcoming)

    def independently(
        self, groups: list[Group], menus: Mapping[Layer, Collection[Level]], expected: list[Group]
    ) -> Steps:
        """Yield groups that are observed in the dense model. One pass serves as many `expected` groups as fit."""
        ready: dict[Layer, ObservedInputs] = {}

        def activation_bits(group: Group) -> set[int]:
            return {level.activation_bits for layer in group for level in menus[layer] if level.activation_bits}

        def collect(index: int) -> ObservedInputs:
            if groups[index][0] not in ready:
                later = [group for group in groups[index + 1 :] if group in expected]
                chunk = chunks([groups[index], *later], self._resources.memory)[0]
                ready.update(self.from_dense_model({group[0]: activation_bits(group) for group in chunk}))
            observed = ready.pop(groups[index][0])
            observed.output_hessians = self._output_hessians(groups[index], list(chain(*groups[index:])))
            return observed

        for index, group in enumerate(groups):
            yield group, partial(collect, index)

    def from_dense_model(self, wanted: dict[Layer, set[int]]) -> dict[Layer, ObservedInputs]:
        """Observe these layers in one pass. Each comes with the activation bits that it needs grids for."""
        moments = {layer: self._new_moments(layer) for layer in wanted}
        counts = {layer: torch.zeros(activations.BINS, dtype=torch.int64) for layer, bits in wanted.items() if bits}

        def see(layer: Layer, inputs: list[Tensor]) -> None:
            for groups, patch in layer.patches(inputs):
                moments[layer].add(groups, patch)
            if layer in counts:
                counts[layer] += sum(map(activations.histogram, inputs))

        with self._edits.undone(self._dense_mark):
            for batch in self._batches:
                with self._watching(list(wanted), batch, see), suppress(StopForward):
                    batch.run(self._model)
        observed = {}
        for layer, widths in wanted.items():
            with naming(layer.name):
                statistics = moments.pop(layer).finish(self._processes)
            total = self._processes.sum(counts[layer]) if widths else torch.empty(0)
            grids = {bits: activations.grid_from(total, bits, layer.parameter.dtype) for bits in widths}
            observed[layer] = ObservedInputs(statistics, grids)
        return observed

    def _from_both_models(
        self, replay: Replay, group: Group, levels: list[Level], upcoming: list[Layer]
    ) -> ObservedInputs:
        """Compare the group's inputs in the model as compressed so far with those in the dense model."""
        leader, bits = group[0], levels[0].activation_bits
        observed, grid = ObservedInputs(None, {}), None
        with naming(leader.name):
            if bits:
                counts = self._processes.sum(replay.attempt(partial(self._count_values, replay, leader)))
                observed.grids[bits] = grid = activations.grid_from(counts, bits, leader.parameter.dtype)
            if not any(level.changes_weights for level in levels):
                return observed

        observed.output_hessians = self._output_hessians([layer for layer in group if layer in upcoming], upcoming)
        repairs = self._gradients is not None and len(group) == 1 and self._survey.uses[leader].is_residual
        is_narrowing = 2 * sum(layer.shape[1] for layer in group) < leader.shape[2] and not isinstance(leader, Experts)
        projection = None
        if repairs or is_narrowing:  # then drifts are taken at the outputs
            projection = torch.cat([layer.matrix().to(self._resources.device_for(leader)) for layer in group], 1)
            start = 0
            for layer in group:
                observed.projected[layer] = slice(start, start + layer.shape[1])
                start += layer.shape[1]
        comparison = Comparison(leader, grid, projection, repairs)
        with naming(leader.name):
            observed.statistics = replay.attempt(partial(self._compare, replay, comparison)).finish(self._processes)
        return observed

    def _output_hessians(self, layers: list[Layer], upcoming: list[Layer]) -> dict[Layer, Tensor]:
        if self._gradients is None:
            return {}
        found = {}
        for layer in layers:
            with naming(layer.name):
                found[layer] = self._gradients.take(layer, upcoming)
        return {layer: hessian for layer, hessian in found.items() if hessian is not None}

    def _count_values(self, replay: Replay, layer: Layer) -> Tensor:
        counts = torch.zeros(activations.BINS, dtype=torch.int64)
        for index in range(len(replay.batches)):
            for x in chain(*(call.inputs for call in self._calls_in(replay, index, "compressed", layer))):
                if not all_finite(x):
                    raise OBCError(NOT_FINITE)
                counts += activations.histogram(x)
        return counts

    def _compare(self, replay: Replay, comparison: Comparison) -> Moments:
        layer = comparison.layer
        has_changed = bool(comparison.grid) or len(self._edits) > self._dense_mark
        differs = has_changed and not isinstance(layer, Experts)  # whose tokens are never the same
        moments = self._new_moments(layer, comparison.drift_size if differs else 0)
        spent, is_paired = replay.spent("dense"), differs
        observe = self._residual_call_in if comparison.repairs and differs else self._calls_in
        for index in range(len(replay.batches)):
            dense = []
            if differs:
                with self._edits.undone(self._dense_mark, spent):
                    dense = observe(replay, index, "dense", layer)
            calls = observe(replay, index, "compressed", layer)
            # Behind a router, the two models send a layer different tokens, which cannot be paired.
            is_paired &= [call.shapes for call in dense] == [call.shapes for call in calls]
            for number, call in enumerate(calls):
                comparison.add(moments, call, dense[number] if is_paired else None)
        moments.check()
        if not is_paired:
            moments.forget_drift()
        return moments

    def _calls_in(self, replay: Replay, index: int, stream: str, layer: Layer) -> list[LayerCall]:
        """Return each call of the layer, in one pass over one batch."""
        calls: list[LayerCall] = []
        runs_on = self._survey.uses[layer].calls > 1  # and may then overwrite an input

        def see(_: Layer, inputs: list[Tensor]) -> None:
            calls.append(LayerCall([x.clone() for x in inputs] if runs_on else inputs))

        with self._watching([layer], replay.batches[index], see):
            replay.run(index, stream, as_traced=stream == "dense")
        return calls

    def _residual_call_in(self, replay: Replay, index: int, stream: str, layer: Layer) -> list[LayerCall]:
        """Return the one call of a layer whose output goes into a sum, together with that sum."""
        batch, calls = replay.batches[index], list[LayerCall]()

        def see(_: Layer, inputs: list[Tensor]) -> None:
            calls.append(LayerCall([batch.real(x) for x in inputs]))

        def stop(_: Layer, total: Tensor) -> None:
            calls[0] = calls[0]._replace(residual_sum=batch.real(total))
            raise StopForward

        with tapped([layer], see), following([layer], stop):
            is_dense = stream == "dense"
            replay.run(index, stream, as_traced=is_dense, settled=layer.module if is_dense else None)
        return calls

    def _new_moments(self, layer: Layer, drift_size: int = 0) -> Moments:
        groups, _, columns = layer.shape
        return Moments(groups, columns, self._resources.device_for(layer), drift_size)

    @contextmanager
    def _watching(
        self, layers: list[Layer], batch: Batch, see: Callable[[Layer, list[Tensor]], None]
    ) -> Iterator[None]:
        """Show these layers' inputs to `see` during one pass, and end the pass as early as is safe."""
        uses, unseen = self._survey.uses, set(layers)
        are_called_once = all(uses[layer].calls == 1 for layer in layers)

        def tap(layer: Layer, inputs: list[Tensor]) -> None:
            if any(x.numel() for x in inputs):
                see(layer, inputs if isinstance(layer, Convolution) else [batch.real(x) for x in inputs])
            unseen.discard(layer)
            if are_called_once and not unseen:
                raise StopForward

        def stop(*_: object) -> None:
            raise StopForward

        with ExitStack() as stack:
            stack.enter_context(tapped(layers, tap))
            if self._survey.is_static and not are_called_once:
                end = max(uses[layer].last for layer in layers)
                stack.enter_context(tapped([layer for layer, use in uses.items() if use.first > end], stop))
            yield


def chunks(groups: list[Group], memory: int) -> list[list[Group]]:
    """Split groups into runs whose statistics fit in memory together."""
    result: list[list[Group]] = []
    room = 0
    for group in groups:
        count, _, columns = group[0].shape
        size = 8 * count * columns * (columns + 2048)  # the Hessian, and inputs that wait to be added to it
        if not result or size > room:
            result.append([])
            room = min(memory // 4, _MOST_STATISTICS)
        result[-1].append(group)
        room -= size
    return result
