"""`Runtime`: what a runtime gains from, how a model is built for it, and what a layer costs in it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from torch import Tensor, nn

from ..batches.batch import Batch
from ..config.level import Choices, Level
from ..layers.calls import on_the_host
from ..layers.edits import EditLog
from ..layers.kinds import Layer

Call = Callable[[], Any]


class Runtime(ABC):
    name: str
    levels: Choices  # those that it gains from, after a first one that leaves a layer alone
    format = "packed"  # of the files that it opens
    most_drafts = 4  # that a latency budget may build and time
    can_generate = True  # whether its models have `generate`

    def check_installed(self) -> None:
        """Refuse if a package that it needs is missing."""
        return

    def placed(self, model: nn.Module) -> AbstractContextManager[None]:
        """Put the model where it will be served, for a while. That is a CPU, wherever it is being compressed."""
        return on_the_host(model)

    @property
    def baseline(self) -> "Runtime":
        """The runtime in which the original model is timed."""
        return self

    @abstractmethod
    def build(self, model: nn.Module, examples: Sequence[Batch] = ()) -> nn.Module:
        """Return the model as it runs here, and leave the one given as it is. `examples` serve to trace it."""

    def build_for_timing(self, model: nn.Module, examples: Sequence[Batch]) -> nn.Module:
        """The same, for a model whose outputs need not be right."""
        return self.build(model, examples)

    def speed_up_the_rest(self, model: nn.Module, edits: EditLog) -> None:
        """Make a torch model do the work between its layers as it will be done here, if that can be imitated."""
        return

    @abstractmethod
    def can_time(self, layer: Layer) -> bool:
        """Return whether the layer runs in a kernel of its own, whose time depends on its level."""

    def effective(self, level: Level) -> Level:
        """Return the level without what makes no difference to the time."""
        return level.without_zeros()

    @abstractmethod
    def layer_call(self, layer: Layer, level: Level, x: Tensor) -> Call:
        """Return a call that takes as long as the layer would at this level, on this input."""

    def overhead(self, layer: Layer, seconds: Mapping[Level, float]) -> float:
        """Return the part of a layer's time that a smaller matrix does not save, given its time at each level."""
        return 0.0

    def fuses(self, layer: Layer, level: Level) -> bool:
        """Return whether a batch norm after this layer, and all else up to the next layer, joins its kernel."""
        return False

    def fused_call(self, layer: Layer, level: Level, x: Tensor) -> Call:
        """Return what `layer_call` does, for a layer that is fused, between others that are."""
        return self.layer_call(layer, level, x)
