"""A clock that advances by the work that modules do, so that no test is timed. Only its reading is faked."""

from dataclasses import dataclass, field

import pytest
import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_hook

from optimum_obc import stopwatch
from optimum_obc.frozen import layouts
from optimum_obc.frozen.modules import FrozenConvolution, FrozenLinear

TICK = 1e-4  # seconds for each weight


def weights_of(module):
    """The weights that a layer multiplies by. A frozen one skips its zeros, and an integer counts half."""
    if isinstance(module, FrozenLinear | FrozenConvolution):
        header = module.packed.header
        return header.kept * (0.5 if header.activation else 1)
    return module.weight.numel() if isinstance(module, nn.Linear | nn.Conv2d) else None


@dataclass
class Clock:
    """Costs are in weights. They do not depend on the batch."""

    each_layer: float = 0  # that a layer takes besides its weights
    each_activation: float = 0  # that a ReLU or a GELU takes
    surcharge: object = lambda module: 0  # whatever else a test wants a module to take
    reading: float = field(default=0.0, init=False)

    def cost(self, module):
        weights = weights_of(module)
        own = self.each_activation * ("LU" in type(module).__name__) if weights is None else weights + self.each_layer
        return own + self.surcharge(module)

    def time_of(self, model, inputs):
        start = self.reading
        with torch.no_grad():
            model(**inputs) if isinstance(inputs, dict) else model(inputs)
        return self.reading - start

    def _advance(self, module, *_):
        self.reading += TICK * self.cost(module)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    layouts._time_in_onednn()  # which is kept, so it must not see this clock
    monkeypatch.setattr(stopwatch, "now", lambda: clock.reading)
    monkeypatch.setattr(stopwatch, "MOST_ROUNDS", 3)
    monkeypatch.setattr(stopwatch, "_MOST_REPEATS", 1)
    with register_module_forward_hook(clock._advance):
        yield clock
