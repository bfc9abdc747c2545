"""Sparing the layers that would have to take a fixed range for their inputs, and that it would harm."""

from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor

from ..calibration.fixed_ranges import few_samples, harmed_by_fixed_ranges
from ..calibration.ranges import RangeObserver
from ..config.level import Level
from ..distributed import SINGLE_PROCESS
from ..errors import naming
from ..layers.calls import tapped
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..layers.state import mark_as_floats
from .run import Run

REASON = "its input stays in floats, since a fixed range would harm the outputs"


def spared_levels(run: Run, levels: Mapping[Layer, Level]) -> dict[Layer, Level]:
    """Return those layers' levels, without the rounding of their inputs. A budget has weighed this already."""
    fixed = {layer: level for layer, level in levels.items() if level.activation_scheme == "smoothed"}
    if run.config.budget or not fixed:
        return {}
    with run.progress.task("ranges", "trying the fixed ranges"), run.progress.timed("calibration"):
        names = run.resources.processes.on_main(lambda: [layer.name for layer in _harmed(run, fixed)])
    return {x: replace(fixed[x], activation_bits=None, activation_scheme="static") for x in fixed if x.name in names}


def _harmed(run: Run, levels: Mapping[Layer, Level]) -> list[Layer]:
    """Return the layers whose inputs a static range would harm.

    The ranges come from a few samples, and the weights stay as they are.
    """
    batches, edits = few_samples(run.data.unpadded), EditLog()
    samples, formats = (
        sum(batch.size for batch in batches),
        {x: y.input_format for x, y in levels.items() if y.input_format},
    )
    observers = {
        x: RangeObserver([x], [format], samples * run.survey.uses[x].positions) for x, format in formats.items()
    }

    def see(layer: Layer, inputs: list[Tensor]) -> None:
        with naming(layer.name):
            observers[layer].add(inputs[0])

    with tapped(observers, see):
        for batch in batches:
            batch.run(run.model)
    with edits.trial():
        for layer, format in formats.items():
            mark_as_floats(layer, Level(), observers.pop(layer).finish(SINGLE_PROCESS)[format].grid, edits)
        return harmed_by_fixed_ranges(run.model, levels, batches)
