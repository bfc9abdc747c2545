"""Finding the layers that a fixed range for their inputs would really harm, by what it does to the model's outputs."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from statistics import fmean

from torch import nn

from ..batches.batch import Batch
from ..batches.batching import trial_size
from ..batches.calibration import spaced
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..layers.state import compressed_layers, set_state
from .closeness import divergence

MOST_HARM = 0.003  # the divergence that one input's range may cause
_BATCHES = 3  # short, middling and long samples, since a range may fail on only one kind


def few_samples(batches: Sequence[Batch]) -> list[Batch]:
    return [next(batch.split(trial_size(batch))) for batch in spaced(batches, _BATCHES)]


def harmed_by_fixed_ranges(model: nn.Module, layers: Collection[Layer], batches: Sequence[Batch]) -> list[Layer]:
    """Try the fixed ranges of all these layers together, and keep halving whatever does too much harm."""
    states, edits = compressed_layers(model), EditLog()
    sharing = defaultdict(list)
    for layer in layers:
        sharing[states[layer].header.activation].append(layer)

    def harm(groups: list[list[Layer]]) -> float:
        with edits.trial():
            for layer in (layer for group in groups for layer in group):
                set_state(layer, states[layer], edits)
            pairs = zip(batches, unrounded, strict=True)
            return fmean(float(divergence(batch.run(model), outputs)) for batch, outputs in pairs)

    def culprits(groups: list[list[Layer]]) -> list[Layer]:
        if not groups or harm(groups) <= MOST_HARM:
            return []
        half = len(groups) // 2
        return culprits(groups[:half]) + culprits(groups[half:]) if half else groups[0]

    with edits.trial():
        for layer in layers:
            set_state(layer, None, edits)
        unrounded = [batch.run(model) for batch in batches] if layers else []
        return culprits(list(sharing.values()))
