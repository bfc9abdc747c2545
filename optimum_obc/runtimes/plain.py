"""Plain torch, where a compressed model has float weights, and only its shapes make it faster."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from torch import Tensor, nn

from ..batches.batch import Batch
from ..config.level import Choices, Level
from ..layers.kinds import Layer
from .base import Call, Runtime
from .stand_ins import stand_in_module


class Torch(Runtime):
    name = "torch"
    levels: Choices = [{}]

    def placed(self, model: nn.Module) -> AbstractContextManager[None]:
        return nullcontext()

    def build(self, model: nn.Module, examples: Sequence[Batch] = ()) -> nn.Module:
        return model

    def can_time(self, layer: Layer) -> bool:
        return layer.attribute == "weight"

    def effective(self, level: Level) -> Level:
        """Rounding the inputs takes a little time."""
        return Level(activation_bits=level.activation_bits, activation_scheme=level.activation_scheme)

    def layer_call(self, layer: Layer, level: Level, x: Tensor) -> Call:
        return partial(stand_in_module(layer, level), x.to(layer.parameter.device))
