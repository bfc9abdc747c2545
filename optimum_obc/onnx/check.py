"""Comparing an export with the torch model that it came from."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from ..calibration.closeness import relative_error
from ..errors import first_line
from ..layers.edits import EditLog
from ..layers.state import compressed_layers, set_state
from .flat import FlatModel
from .session import Session

Inputs = tuple[Tensor, ...]
_LUCK = 1.5  # two correct roundings of the activations may differ in their error by this factor


class Difference(NamedTuple):
    excess: float  # the relative error that the rounding of activations does not explain
    description: str


def difference_of(flat: FlatModel, checks: Sequence[Inputs], start: Callable[[], Session]) -> Difference:
    """Return the largest difference of any output, on any of these inputs."""
    try:
        session = start() if checks else None
        outputs = [session(dict(zip(flat.input_names, inputs, strict=True))) for inputs in checks if session]
    except Exception as error:  # the runtimes' errors have no common base
        return Difference(torch.inf, f"it cannot be run ({first_line(error)})")
    return max(chain(*map(partial(_differences, flat), checks, outputs)), default=Difference(0.0, ""))


def _differences(flat: FlatModel, inputs: Inputs, actual: list[Tensor]) -> Iterator[Difference]:
    """Measure both from the outputs without rounded activations.

    One value that rounds the other way makes many later ones do so. Two right programs then differ by as much as all
    the rounding does, but each is as near to those outputs as the other.
    """
    expected, edits = flat(*inputs), EditLog()
    with edits.trial():
        for layer in compressed_layers(flat.model):
            set_state(layer, None, edits)
        unrounded = flat(*inputs)
    for name, theirs, ours, exact in zip(flat.output_names, actual, expected, unrounded, strict=True):
        if ours.is_floating_point():
            error, noise = (_distance(x, exact) for x in (theirs, ours))
            yield Difference(error - _LUCK * noise, f"{name} is {error:.1%} off, where torch's is {noise:.1%}")


def _distance(x: Tensor, exact: Tensor) -> float:
    return float(relative_error(x, exact).nan_to_num(torch.inf)) ** 0.5 if x.shape == exact.shape else torch.inf
