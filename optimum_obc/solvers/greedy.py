"""What the two back ends of the greedy loop take and return.

With `A` the inverse Hessian and a target `t` for each weight, a step on a row `w` is

    p  = argmin over free p of (w[p] - t[p])² / A[p, p]
    w -= A[:, p] (w[p] - t[p]) / A[p, p]
    A -= A[:, p] A[p, :] / A[p, p]

Pruning has `t = 0`, and quantization rounds. Weights that are zero on entry go first, which fixes
them at zero and leaves the inverse Hessian of the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class GreedyTask:
    """Rows to run the greedy loop on."""

    weight: Tensor  # [rows, columns]
    inverse: Tensor  # [groups, columns, columns]
    group: Tensor  # [rows], each row's index into `inverse`
    steps: int  # no row needs more than this
    block: int = 1  # score and remove this many adjacent weights at once
    n_of_m: tuple[int, int] | None = None  # only take from groups that have more than N left
    grid: Tensor | None = None  # [rows, 3, columns or 1]: the scale, and the lowest and highest multiple
    ceiling: float = math.inf  # a row may stop after a step that costs more than this
    done: Callable[[int], None] = lambda rows: None  # told of rows as they finish


class Trace(NamedTuple):
    """Per row: the steps in order, and the weights after the last. A step not taken costs infinity."""

    order: Tensor  # [rows, columns / block], int32
    losses: Tensor  # [rows, columns / block]
    weight: Tensor  # [rows, columns]


LOST_PIVOT = "The solver lost a pivot to rounding. Raise damping, or calibrate on more samples."
