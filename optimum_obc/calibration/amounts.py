"""How much data a layer needs, counted in positions: the tokens or pixels that its weight is applied to.

A Hessian of `d` columns from `n` positions makes a least-squares fit about `d / n` worse on new data than it could
be. So the widest layer decides how much is read, and the narrower ones stop early.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto

from ..batches.calibration import LEAST_SAMPLES
from ..batches.holding_out import usual_count
from ..layers.kinds import Convolution, Layer
from .survey import LayerUsage, Survey

# Four positions for each column keep `d / n` under a quarter. Narrow layers are cheap, and get more.
_BASE_POSITIONS, _POSITIONS_PER_COLUMN = 4096, 4
_FINE_SHARE = 1 / 3  # int8 and 8 bits read only this share, since their fit moves the weights very little
_MOST_OVERLAP = 3  # so many neighbouring patches of a convolution count as one position, at most
# Caps the data where the widest layer sees few positions for each sample, as a classifier's head does.
_MOST_SURPLUS = 2.0
# Samples for `G`. The gradients within one sample are strongly correlated, so positions alone are not enough.
_LEAST_PROBED = 128
_LEAST_IMAGES = 128  # for a deep fit of a convolution. The patches of one image share its colours and textures.
# What is held out costs two passes. So it is counted in positions too, and in the bytes of the outputs that are kept.
_HELD_POSITIONS, _HELD_BYTES, _LEAST_HELD, _MOST_HELD = 8192, 512 << 20, 16, 256
_MORE_TO_SEARCH = 2  # a search for a closeness holds out so many times more, once to choose and once to confirm
# The least share that is held out, if the data is too little for fitting and judging in full.
_LEAST_HELD_SHARE, _LEAST_SEARCH_SHARE = 1 / 8, 1 / 5


class Depth(Enum):
    """How far a run moves the weights, and so how much their fit depends on the data."""

    FINE = auto()  # it only rounds to fine grids
    MILD = auto()  # a latency budget, which gets most of its speed from such a grid
    DEEP = auto()


def positions_for(size: float) -> float:
    """Return the positions that a Hessian with so many rows needs."""
    return _BASE_POSITIONS + _POSITIONS_PER_COLUMN * size


def _positions_for_inputs(layer: Layer, depth: Depth) -> float:
    """A convolution's patches share most of their pixels, so a deep fit needs more of them than of tokens."""
    overlap = 1.0
    if depth is Depth.DEEP and isinstance(layer, Convolution):
        steps = zip(layer.module.kernel_size, layer.module.stride, strict=True)
        overlap = min(max(1, *(size / stride for size, stride in steps)), _MOST_OVERLAP)
    return positions_for(overlap * layer.shape[2])


def samples_needed(uses: Mapping[Layer, LayerUsage], depth: Depth) -> float:
    """Return how many samples, like those that were surveyed, the widest of these layers need."""
    if not uses:
        return LEAST_SAMPLES
    columns = max(layer.shape[2] for layer in uses)
    widest = [layer for layer in uses if layer.shape[2] == columns]
    needed = max(_positions_for_inputs(layer, depth) for layer in widest)
    positions = max(min(uses[layer].positions for layer in widest), _average_positions(uses) / _MOST_SURPLUS)
    return needed * (_FINE_SHARE if depth is Depth.FINE else 1) / positions


def _average_positions(uses: Mapping[Layer, LayerUsage]) -> float:
    weights = {layer: math.prod(layer.shape) for layer in uses}
    return sum(use.positions * weights[layer] for layer, use in uses.items()) / sum(weights.values()) if uses else 1.0


def samples_to_hold(survey: Survey, is_searching: bool) -> float:
    """Return how many samples make a closeness mean something. A search needs that many twice over."""
    count = min(max(_HELD_POSITIONS / _average_positions(survey.uses), _LEAST_HELD), _MOST_HELD)
    count *= _MORE_TO_SEARCH if is_searching else 1
    return max(min(count, _HELD_BYTES / max(survey.output_bytes, 1)), _LEAST_HELD / 2)


def held_count(survey: Survey, total: int, needed: float | None, is_searching: bool) -> int:
    """Return how many of the samples that were read to hold out. `needed` are for fitting, unless the user chose."""
    if needed is None and not is_searching:
        return usual_count(total)
    spare = (total - (needed or total)) / (1 + is_searching)
    least = total * (_LEAST_SEARCH_SHARE if is_searching else _LEAST_HELD_SHARE)
    return math.ceil(min(samples_to_hold(survey, is_searching), max(spare, least)))


def fewest_held(total: int) -> int:
    """Return how many samples a closeness needs in any case. The predictions of one window go wrong together."""
    return min(_LEAST_HELD, total // 4)


def rationed(survey: Survey, depth: Depth) -> Survey:
    """Return the survey with the samples that are enough for each layer."""

    def with_enough(layer: Layer, use: LayerUsage) -> LayerUsage:
        if use.calls > 1 or not survey.is_static:  # a router may send it nothing in the first batches
            return use
        for_inputs = _positions_for_inputs(layer, depth) / use.positions
        for_outputs = positions_for(layer.shape[1]) / use.positions
        least = _LEAST_IMAGES if depth is Depth.DEEP and isinstance(layer, Convolution) else LEAST_SAMPLES
        return replace(
            use, enough_for_inputs=max(least, for_inputs), enough_for_outputs=max(_LEAST_PROBED, for_outputs)
        )

    return replace(survey, uses={layer: with_enough(layer, use) for layer, use in survey.uses.items()})


def with_coherence(layer: Layer, use: LayerUsage, coherence: float) -> LayerUsage:
    """So many of an image's positions have much the same gradient, and count as one for `G`."""
    for_outputs = positions_for(layer.shape[1]) * coherence / use.positions
    return replace(use, coherence=coherence, enough_for_outputs=max(use.enough_for_outputs, for_outputs))


def batches_for(samples: float, sizes: list[int]) -> int:
    """Return how many of the first batches, which have these sizes, hold so many samples."""
    total = 0
    for count, size in enumerate(sizes):
        if total >= samples:
            return count
        total += size
    return len(sizes)
