"""Sparing the layers that had to take a fixed range for their inputs, and that it harms."""

from collections.abc import Mapping
from dataclasses import replace

from ..calibration.fixed_ranges import harmed_by_fixed_ranges
from ..config.level import Level
from ..layers.kinds import Layer
from ..layers.state import mark_as_floats
from ..report.record import LayerReport
from .run import Run

REASON = "a fixed range for its input would harm the outputs, so it computes in floats"


def spare_harmed_layers(
    run: Run, levels: Mapping[Layer, Level], records: Mapping[str, LayerReport]
) -> dict[str, LayerReport]:
    """Give those layers float weights and inputs, and return their new records. A budget has weighed this already."""
    fixed = {layer.name: layer for layer, level in levels.items() if level.activation_scheme == "smoothed"}
    if run.config.budget or not fixed:
        return {}

    def find() -> list[str]:
        return [layer.name for layer in harmed_by_fixed_ranges(run.model, fixed.values(), run.data.unpadded)]

    with run.progress.task("ranges", "trying the fixed ranges"), run.progress.timed("calibration"):
        names = run.resources.processes.on_main(find)
    spared = {}
    for name in names:
        zeros = Level(levels[fixed[name]].sparsity, levels[fixed[name]].block_size)
        mark_as_floats(fixed[name], zeros, None, run.edits)
        spared[name] = replace(records[name], bits=None, level=str(zeros), input_loss=0.0)
    return spared
