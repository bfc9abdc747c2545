"""Frozen torch: our own kernels, which gain from integers, from zeros in blocks, and from few bits."""

from collections.abc import Mapping, Sequence
from functools import partial
from statistics import linear_regression
from typing import Any

from torch import Tensor, nn

from ..batches.batch import Batch
from ..config.level import INT8, Choices, Level
from ..frozen.attention import speed_up_attention
from ..frozen.between import speed_up_between
from ..frozen.blocks import blocks_of
from ..frozen.deferred import DeferredOutput
from ..frozen.deferring import enclose
from ..frozen.dense_images import BlockedImages
from ..frozen.faster import restore_classes
from ..frozen.freezing import can_freeze, freeze, is_frozen
from ..frozen.kernels.language import LANES
from ..frozen.pixels import channels_last
from ..layers.calls import twin_of
from ..layers.edits import EditLog
from ..layers.kinds import Convolution, Layer
from ..layers.state import compressed_layers
from .base import Call, Runtime
from .plain import Torch
from .stand_ins import stand_in_module


class Frozen(Runtime):
    name = "frozen"
    levels: Choices = [
        {},
        INT8,
        *(INT8 | {"sparsity": share, "block_size": 4} for share in (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)),
        {"bits": 4, "group_size": 128},
    ]

    @property
    def baseline(self) -> Runtime:
        return Torch()

    def build(self, model: nn.Module, examples: Sequence[Batch] = ()) -> nn.Module:
        return freeze(twin_of(model)) if compressed_layers(model) and not is_frozen(model) else model

    def speed_up_the_rest(self, model: nn.Module, edits: EditLog) -> None:
        speed_up_attention(model.modules(), edits)
        edits.on_rollback(partial(restore_classes, model))
        for block in blocks_of(model):
            speed_up_between(block)

    def can_time(self, layer: Layer) -> bool:
        return can_freeze(layer)

    def effective(self, level: Level) -> Level:
        return level

    def layer_call(self, layer: Layer, level: Level, x: Tensor) -> Call:
        module = stand_in_module(layer, level)
        return partial(freeze(module) if level.changes_weights else module, x)

    def overhead(self, layer: Layer, seconds: Mapping[Level, float]) -> float:
        """Follow the line through the levels with zeros, to where no weight is left.

        What remains is the reading of inputs and the writing of outputs. That is most of a narrow convolution's
        time. A Linear layer's is small, and shrinks with the layer.
        """
        in_blocks = [level for level in seconds if level.block_size > 1 and level.activation_bits]
        kept = [1 - level.zero_share for level in in_blocks]
        if not isinstance(layer, Convolution) or len(set(kept)) < 2:
            return 0.0
        slope, intercept = linear_regression(kept, [seconds[level] for level in in_blocks])
        return max(0.0, min(intercept, *seconds.values())) if slope > 0 else 0.0

    def fuses(self, layer: Layer, level: Level) -> bool:
        return isinstance(layer, Convolution) and layer.shape[0] == 1 and bool(level.bits and level.activation_bits)

    def fused_call(self, layer: Layer, level: Level, x: Tensor) -> Call:
        return _AmongOthers(freeze(stand_in_module(layer, level)), x)


class _AmongOthers(nn.Module):
    """Runs a frozen convolution as its neighbours would: a dense one gets and leaves images with the channels last."""

    def __init__(self, convolution: Any, x: Tensor) -> None:
        super().__init__()
        self.convolution, self.x = convolution, x
        if isinstance(convolution.packed, BlockedImages) and x.shape[1] % LANES == 0:
            self.x = DeferredOutput.of_pixels(channels_last(x))
        convolution.defers = True
        enclose(self)

    def forward(self) -> Tensor:
        y = self.convolution(self.x)
        return y.pixels if isinstance(y, DeferredOutput) and y.has_pixels else y
