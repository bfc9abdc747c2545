"""Collecting the statistics of layers' inputs, on the dense model or on the dense and compressed ones together."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import chain

import torch
from torch import Tensor, nn

from ..batches.batch import Batch
from ..config.level import InputFormat, Level
from ..errors import naming
from ..layers.edits import EditLog
from ..layers.kinds import Experts, Layer
from ..layers.state import state_of
from ..solvers.activations import ActivationGrid
from ..solvers.hessian import Curvature
from .amounts import batches_for
from .comparison import Comparison
from .gradients import Sensitivity
from .moments import Moments, Statistics
from .ranges import InputRounding, RangeObserver
from .recording import CallRecorder
from .replay import Replay, StopForward
from .resources import Resources
from .survey import Survey

_MOST_STATISTICS = 384 << 20  # bytes of Hessians that one forward pass may fill
Group = list[Layer]  # layers that share their input. The first one is watched for all.


@dataclass
class ObservedInputs:
    """What calibration found out about a group's input."""

    statistics: Statistics | None
    roundings: dict[InputFormat, InputRounding]
    projected: dict[Layer, slice] = field(default_factory=dict)  # each layer's rows, if drifts are in output space
    curvatures: dict[Hashable, Curvature] = field(default_factory=dict)
    output_hessians: dict[Layer, Tensor] = field(default_factory=dict)  # under the model's objective
    weights: list[Tensor] | None = None  # of the positions in each batch, if they differ
    peak: Tensor | None = None  # the group's largest weight

    def grid_for(self, layer: Layer, level: Level) -> ActivationGrid | None:
        """Return the grid of the layer's input at this level. If the level has none, one from before stays."""
        if level.input_format:
            return self.roundings[level.input_format].grid
        earlier = state_of(layer)
        return earlier.header.activation if earlier else None


@dataclass(frozen=True)
class Wanted:
    """What is to be found out about a layer."""

    input_formats: frozenset[InputFormat] = frozenset()  # to find grids for
    statistics: bool = True
    output_hessian: bool = False


@dataclass(frozen=True)
class Reference:
    """The model that layers are fitted to, and which is called dense here: the one from before the edit `mark`."""

    mark: int
    narrowed: frozenset[Layer] = frozenset()  # layers that have lost inputs since then
    kept_outputs: Mapping[nn.Module, Tensor] = field(default_factory=dict)  # of those that have lost outputs


# Each group, with a function that collects its inputs. A resumed run need not call that.
Steps = Iterator[tuple[Group, Callable[[], ObservedInputs]]]
Sensitivities = Callable[[Layer, Sequence[Layer]], Sensitivity]  # of a layer, given those that are asked for later


class InputCollector:
    """Runs the model to observe its layers' inputs."""

    def __init__(
        self,
        model: nn.Module,
        edits: EditLog,
        batches: Sequence[Batch],
        survey: Survey,
        resources: Resources,
        reference: Reference,
        sensitivities: Sensitivities | None = None,
    ) -> None:
        """With `sensitivities`, inputs are observed for the model's objective, and otherwise for each layer's own."""
        self._model, self._edits, self._survey, self._resources = model, edits, survey, resources
        self._reference, self._sensitivity_of, self._processes = reference, sensitivities, resources.processes
        self._batches, self._sizes = list(self._processes.share_of(batches)), [batch.size for batch in batches]
        self._weights: dict[Layer, list[Tensor]] = {}  # of the positions in each batch, for the group that is watched
        self._recorder = CallRecorder(survey, reference.kept_outputs, self._weights)

    def sequentially(
        self, groups: list[Group], wanted: Mapping[Layer, Wanted], also: Mapping[Layer, list[nn.Module]] | None = None
    ) -> Steps:
        """Yield groups that are each compressed before the next is observed. `also` change along with a layer."""
        changing = []
        for group in groups:
            companions = [other for layer in group for other in (also or {}).get(layer, ())]
            changing.append([layer.module for layer in group] + companions)
        replay = cache(partial(self._replay, list(chain(*changing))))

        def collect(index: int) -> ObservedInputs:
            replay().advance(list(chain(*changing[index:])))
            output_hessians = self._output_hessians(groups[index:], wanted)
            observed = self._from_both_models(replay(), groups[index], [wanted[layer] for layer in groups[index]])
            return self._completed(observed, groups[index], output_hessians)

        for index, group in enumerate(groups):
            yield group, partial(collect, index)

    def independently(self, groups: list[Group], wanted: Mapping[Layer, Wanted], expected: list[Group]) -> Steps:
        """Yield groups that are observed in the dense model. One pass serves as many `expected` groups as fit."""
        ready: dict[Layer, ObservedInputs] = {}
        replay = cache(partial(self._replay, [layer.module for layer in chain(*groups)]))

        def collect(index: int) -> ObservedInputs:
            later = [group for group in groups[index + 1 :] if group in expected]
            if groups[index][0] not in ready:
                chunk = chunks([groups[index], *later], self._resources.memory)[0]
                rest = [layer.module for group in groups[index:] if group not in chunk for layer in group]
                is_alone = not rest and not index  # then no later pass would gain from a replay
                hessians = [self._output_hessians([groups[index], *later][i:], wanted) for i in range(len(chunk))]
                observed = self._from_dense_model(chunk, wanted, None if is_alone else replay(), rest)
                for group, own in zip(chunk, hessians, strict=True):
                    ready[group[0]] = self._completed(observed.pop(group[0]), group, own)
            return ready.pop(groups[index][0])

        for index, group in enumerate(groups):
            yield group, partial(collect, index)

    def _completed(
        self, observed: ObservedInputs, group: Group, output_hessians: dict[Layer, Tensor]
    ) -> ObservedInputs:
        weights = self._weights.pop(group[0], None)
        return replace(observed, output_hessians=output_hessians, weights=weights, peak=_peak(group))

    def _replay(self, stops: list[nn.Module]) -> Replay:
        with self._edits.undone(self._reference.mark):
            return Replay(self._model, self._batches, self._resources.cache, stops)

    def _count_for(self, layer: Layer) -> int:
        """Return how many of this process's batches the layer takes."""
        count = batches_for(self._survey.uses[layer].enough_for_inputs, self._sizes)
        return len(self._processes.share_of(range(count)))

    def _from_dense_model(
        self, groups: list[Group], wanted: Mapping[Layer, Wanted], replay: Replay | None, later: list[nn.Module]
    ) -> dict[Layer, ObservedInputs]:
        """Observe these groups in one pass."""
        batch_counts = {group[0]: self._count_for(group[0]) for group in groups}

        def one_pass() -> tuple[dict[Layer, Moments], dict[Layer, RangeObserver]]:
            moments = {layer: self._new_moments(layer) for layer in batch_counts}
            rounded = [group for group in groups if any(wanted[layer].input_formats for layer in group)]
            observers = {group[0]: self._new_observer(group, [wanted[x] for x in group]) for group in rounded}

            def see(index: int, layer: Layer, inputs: list[Tensor]) -> None:
                weights, start = self._weights_for(layer, index, inputs), 0
                for part, patch in layer.patches(inputs):
                    rows, start = slice(start, start + patch.shape[1]), start + patch.shape[1]
                    moments[layer].add(part, patch, weights=None if weights is None else weights[rows])
                with naming(layer.name):
                    for x in inputs if layer in observers else ():
                        observers[layer].add(x)

            for index, batch in enumerate(self._batches[: max(batch_counts.values())]):
                wanting = [layer for layer in moments if index < batch_counts[layer]]
                with self._recorder.watching(wanting, batch, partial(see, index)), suppress(StopForward):
                    replay.run(index, as_traced=True) if replay else batch.run(self._model)
            return moments, observers

        with self._edits.undone(self._reference.mark):
            if replay:
                replay.advance(later)
            moments, observers = replay.attempt(one_pass) if replay else one_pass()
        observed = {}
        for layer in batch_counts:
            with naming(layer.name):
                statistics = moments.pop(layer).finish(self._processes)
            roundings = observers.pop(layer).finish(self._processes) if layer in observers else {}
            observed[layer] = ObservedInputs(statistics, roundings)
        return observed

    def _from_both_models(self, replay: Replay, group: Group, wanted: list[Wanted]) -> ObservedInputs:
        """Compare the group's inputs in the model as compressed so far with those in the dense model."""
        leader, observed = group[0], ObservedInputs(None, {})
        if wanted[0].input_formats:
            with naming(leader.name):
                observer = replay.attempt(partial(self._watch_ranges, replay, group, wanted))
            observed.roundings = observer.finish(self._processes)
        grid = next((rounding.grid for rounding in observed.roundings.values()), None)
        if not any(own.statistics for own in wanted):
            return observed

        repairs = self._sensitivity_of is not None and len(group) == 1 and self._survey.uses[leader].is_residual
        is_narrowing = 2 * sum(layer.shape[1] for layer in group) < leader.shape[2] and not isinstance(leader, Experts)
        projection = None
        coherence = self._survey.uses[leader].coherence
        if repairs or is_narrowing or coherence > 1 or leader in self._reference.narrowed:  # drifts at the outputs
            projection = torch.cat([layer.matrix().to(self._resources.device_for(leader)) for layer in group], 1)
            start = 0
            for layer in group:
                observed.projected[layer] = slice(start, start + layer.shape[1])
                start += layer.shape[1]
        comparison = Comparison(leader, grid, projection, repairs, coherence)
        with naming(leader.name):
            observed.statistics = replay.attempt(partial(self._compare, replay, comparison)).finish(self._processes)
        return observed

    def _output_hessians(self, groups: list[Group], wanted: Mapping[Layer, Wanted]) -> dict[Layer, Tensor]:
        """Return those of the first group, and note the weights of its positions. The other groups come later."""
        upcoming, found = [layer for layer in chain(*groups) if wanted[layer].output_hessian], {}
        for layer in groups[0]:
            if self._sensitivity_of and layer in upcoming:
                with naming(layer.name):
                    found[layer] = self._sensitivity_of(layer, upcoming)
        if weights := [own.weights for own in found.values() if own.weights]:  # the layers share one Hessian
            self._weights[groups[0][0]] = [torch.stack(parts).mean(0) for parts in zip(*weights, strict=False)]
        return {layer: own.hessian for layer, own in found.items() if own.hessian is not None}

    def _weights_for(self, layer: Layer, index: int, inputs: list[Tensor]) -> Tensor | None:
        """Behind a router, a layer may have got other tokens when its gradients were taken."""
        weights = self._weights.get(layer, [])[index : index + 1]
        return weights[0] if weights and len(weights[0]) == layer.positions(inputs) else None

    def _watch_ranges(self, replay: Replay, group: Group, wanted: list[Wanted]) -> RangeObserver:
        observer = self._new_observer(group, wanted)
        for index in range(self._count_for(group[0])):
            for x in chain(*(call.inputs for call in self._recorder.calls(replay, index, "compressed", group[0]))):
                observer.add(x)
        return observer

    def _compare(self, replay: Replay, comparison: Comparison) -> Moments:
        layer = comparison.layer
        has_changed = bool(comparison.grid) or len(self._edits) > self._reference.mark
        differs = has_changed and not isinstance(layer, Experts)  # experts get other tokens in the two models
        moments = self._new_moments(layer, comparison.drift_size if differs else 0)
        observe, is_paired = self._recorder.calls, differs
        if differs and comparison.repairs:
            observe = self._recorder.call_with_sum
        elif layer in self._reference.narrowed:
            observe = self._recorder.calls_with_outputs
        for index in range(self._count_for(layer)):
            dense = []
            if differs:
                with self._edits.undone(self._reference.mark, replay.spent("dense", index)):
                    dense = observe(replay, index, "dense", layer)
            calls = observe(replay, index, "compressed", layer)
            # Behind a router, the two models send a layer different tokens, which cannot be paired.
            is_paired &= [call.shapes for call in dense] == [call.shapes for call in calls]
            for number, call in enumerate(calls):
                weights = self._weights_for(layer, index, call.inputs)
                comparison.add(moments, call, dense[number] if is_paired else None, weights)
        moments.check()
        if not is_paired:
            moments.forget_drift()
        return moments

    def _new_moments(self, layer: Layer, drift_size: int = 0) -> Moments:
        groups, _, columns = layer.shape
        return Moments(groups, columns, self._resources.device_for(layer), drift_size)

    def _new_observer(self, group: Group, wanted: list[Wanted]) -> RangeObserver:
        use, formats = self._survey.uses[group[0]], sorted({x for own in wanted for x in own.input_formats}, key=str)
        return RangeObserver(group, formats, use.positions * min(use.enough_for_inputs, sum(self._sizes)))


def _peak(group: Group) -> Tensor:
    return torch.stack([torch.stack(layer.matrix().aminmax()).abs().max().float().cpu() for layer in group]).max()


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
