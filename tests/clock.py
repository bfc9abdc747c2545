"""A model of the time that stands in for the clock, so that no test is timed."""

import pytest
from torch import nn

from optimum_obc.budget import runtime_timing
from optimum_obc.config.level import Level
from optimum_obc.frozen.freezing import is_frozen
from optimum_obc.runtimes import speed


def work(model):
    """The weights that are not zero, where an integer one counts half."""
    total = 0
    for module in model.modules():
        if hasattr(module, "packed"):
            is_product = hasattr(module, "in_features") or hasattr(module, "in_channels")
            total += is_product * int(module.weight.count_nonzero()) * (0.5 if module.packed.rounds_inputs else 1)
        elif isinstance(module, nn.Linear | nn.Conv2d):
            total += module.weight.numel()
    return total


@pytest.fixture
def clock(monkeypatch):
    """Levels are priced by their work, but the stopwatch adds a cost that the prices leave out."""
    state = {"overhead": 300, "final": 1, "each layer": 0, "calls": []}

    def prices(run, menus, blocks, batch, runtime):
        def price(layer, level):
            products = layer.parameter.numel() * (1 - level.zero_share) * (0.5 if level.activation_bits else 1)
            return products + state["each layer"]

        table = {x.name: {str(level): price(x, level) for level in (Level(), *menu)} for x, menu in menus.items()}
        return {"table": {"other": 1, "layers": table}, "inside": [0] * len(blocks)}

    def times(calls, seconds):
        dense, model = (calls[side, 0].args[0] for side in (0, 1))
        slowness = state["final"] if seconds >= speed.SECONDS else 1
        state["calls"].append((seconds == speed.SECONDS, is_frozen(dense), is_frozen(model)))
        each = work(dense) + state["overhead"], slowness * (work(model) + state["overhead"])
        return {(side, index): [each[side]] * 7 for side, index in calls}

    monkeypatch.setattr(runtime_timing, "_measure", prices)
    monkeypatch.setattr(speed, "time_in_turns", times)
    return state
