"""Recording what a layer is called with, in one pass over one batch."""

from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ..batches.batch import Batch
from ..layers.calls import inputs_of, tapped
from ..layers.kinds import Convolution, Layer
from .comparison import LayerCall, importance, unpadded
from .replay import Replay, StopForward
from .skips import following
from .survey import Survey


@dataclass(frozen=True)
class CallRecorder:
    survey: Survey
    kept_outputs: Mapping[nn.Module, Tensor]  # those of the dense model's outputs that a cut has left
    weighted: Container[Layer]  # the layers whose positions are weighted by their gradients, as the run goes on

    def calls(self, replay: Replay, index: int, stream: str, layer: Layer) -> list[LayerCall]:
        """Return each call of the layer, in one pass over one batch."""
        calls: list[LayerCall] = []
        runs_on = self.survey.uses[layer].calls > 1  # the pass then goes on, and may overwrite an input in place

        def see(_: Layer, inputs: list[Tensor]) -> None:
            calls.append(LayerCall([x.clone() for x in inputs] if runs_on else inputs))

        with self.watching([layer], replay.batches[index], see):
            replay.run(index, stream, as_traced=stream == "dense")
        return calls

    def call_with_sum(self, replay: Replay, index: int, stream: str, layer: Layer) -> list[LayerCall]:
        """Return the one call of a layer whose output goes into a sum, together with that sum."""
        batch, calls = replay.batches[index], list[LayerCall]()

        def see(_: Layer, inputs: list[Tensor]) -> None:
            calls.append(LayerCall([unpadded(batch, layer, x) for x in inputs]))

        def stop(_: Layer, total: Tensor) -> None:
            is_wanted = stream == "dense" and layer not in self.weighted and not isinstance(layer, Convolution)
            weights = importance(total, self.survey.uses[layer].read, batch) if is_wanted else None
            calls[0] = LayerCall(calls[0].inputs, layer.output_rows(unpadded(batch, layer, total)), weights)
            raise StopForward

        with tapped([layer], see), following([layer], stop):
            is_dense = stream == "dense"
            replay.run(index, stream, as_traced=is_dense, settled=layer.module if is_dense else None)
        return calls

    def calls_with_outputs(self, replay: Replay, index: int, stream: str, layer: Layer) -> list[LayerCall]:
        """Return each call of the layer, together with those of its outputs that both models have."""
        batch, calls = replay.batches[index], list[LayerCall]()
        kept = self.kept_outputs.get(layer.module) if stream == "dense" else None

        def after(_: nn.Module, args: Any, kwargs: Any, output: Tensor) -> None:
            rows = layer.output_rows(unpadded(batch, layer, output))
            result = rows.clone() if kept is None else rows[:, kept.to(rows.device)]
            calls.append(LayerCall([unpadded(batch, layer, x).clone() for x in inputs_of(layer, args, kwargs)], result))
            if self.survey.uses[layer].calls == 1:
                raise StopForward

        with layer.module.register_forward_hook(after, with_kwargs=True, prepend=True):
            replay.run(index, stream, as_traced=stream == "dense")
        return calls

    @contextmanager
    def watching(self, layers: list[Layer], batch: Batch, see: Callable[[Layer, list[Tensor]], None]) -> Iterator[None]:
        """Show these layers' inputs to `see` during one pass, and end the pass as early as is safe."""
        uses, unseen = self.survey.uses, set(layers)
        are_called_once = all(uses[layer].calls == 1 for layer in layers)

        def tap(layer: Layer, inputs: list[Tensor]) -> None:
            if any(x.numel() for x in inputs):
                see(layer, [unpadded(batch, layer, x) for x in inputs])
            unseen.discard(layer)
            if are_called_once and not unseen:
                raise StopForward

        def stop(*_: object) -> None:
            raise StopForward

        with ExitStack() as stack:
            stack.enter_context(tapped(layers, tap))
            if self.survey.is_static and not are_called_once:
                end = max(uses[layer].last for layer in layers)
                stack.enter_context(tapped([layer for layer, use in uses.items() if use.first > end], stop))
            yield
