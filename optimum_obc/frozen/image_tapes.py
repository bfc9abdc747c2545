"""A convolutional network's pass over a few images, recorded once and then replayed on the same memory.

Without a tape, the Python around the kernels takes nearly half of ResNet-50's time for two images.
"""

from typing import Any

from torch import nn
from transformers import PreTrainedModel

from .blocks import blocks_of
from .deferring import holds_deferring, may_defer
from .faster import Faster, make_faster
from .replaying import Recordings
from .tracing import SIMPLE, is_from_transformers
from .weight import is_plain_floats

ImageTapes = Recordings  # as stored models name it


class TapedNetwork(Faster):
    _tapes: Recordings

    def compute(self, *args: Any, **kwargs: Any) -> Any:
        others = [value for value in (*args, *kwargs.values()) if type(value) not in SIMPLE]
        is_images = len(others) == 1 and is_plain_floats(others[0]) and may_defer(self)
        if not (is_images and (recorded := self._tapes.of(self))):
            return self.as_before(*args, **kwargs)
        return recorded.tapes.run(lambda args, kwargs: self.as_before(*args, **kwargs), args, kwargs, others[0])


def tape_networks(model: nn.Module) -> None:
    """Choose the innermost of transformers' models that hold deferring convolutions, and no transformer's block."""
    networks = [x for x in model.modules() if isinstance(x, PreTrainedModel) and holds_deferring(x)]
    for network in networks:
        is_innermost = not any(x in networks for x in network.modules() if x is not network)
        if is_innermost and is_from_transformers(network) and not blocks_of(network):
            vars(network)["_tapes"] = Recordings()
            make_faster(network, TapedNetwork)
