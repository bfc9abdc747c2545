"""The three inner loops that every back end implements: what they compute, and what they take and return."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class GreedyTask:
    """Rows to run the greedy loop on. With `A` the inverse Hessian and a target `t` for each weight, a step is

        p  = argmin over free p of (w[p] - t[p])² / A[p, p]
        w -= A[:, p] (w[p] - t[p]) / A[p, p]
        A -= A[:, p] A[p, :] / A[p, p]

    Pruning has `t = 0`, and quantization rounds. Weights that are zero on entry go first, which fixes
    them at zero and leaves the inverse Hessian of the others.
    """

    weight: Tensor  # [rows, columns]
    inverse: Tensor  # [groups, columns, columns]
    group: Tensor  # [rows], each row's index into `inverse`
    steps: int  # no row needs more than this
    block: int = 1  # score and remove this many adjacent weights at once
    n_of_m: tuple[int, int] | None = None  # only take from groups that have more than N left
    grid: Tensor | None = None  # [rows, 3, columns or 1]: the scale, and the lowest and highest level
    points: tuple[float, ...] = ()  # the levels, unless they are whole numbers
    ceiling: float = math.inf  # a row may stop after a step that costs more than this
    done: Callable[[int], None] = lambda rows: None  # told of rows as they finish

    @property
    def widest_step(self) -> float:
        """Between two levels. A weight that is more than half of it from its target is off the grid, and goes first."""
        return max((high - low for low, high in pairwise(self.points)), default=1.0)


class Trace(NamedTuple):
    """Per row: the steps in order, and the weights after the last. A step not taken costs infinity."""

    order: Tensor  # [rows, columns / block], int32
    losses: Tensor  # [rows, columns / block]
    weight: Tensor  # [rows, columns]


class SweepTask(NamedTuple):
    """Columns to round in their order. With `E = W - Ŵ`, and the feedbacks `A` of rows and `B` of columns:

        for each column j, and each row i:
            Ŵ[i, j] = the grid point nearest to W[i, j] + ((I + A) E (I + B)ᵀ)[i, j], without the term E[i, j] itself

    GPTQ starts from `E = 0`, and has triangular feedbacks. Descent starts from a solution, and has no `A`.
    The first four tensors, the error and the levels that come back are `[groups, columns, rows]`.
    """

    weight: Tensor
    scale: Tensor
    low: Tensor  # the lowest level
    high: Tensor
    table: Tensor  # the levels, or nothing if they are whole numbers
    feedback: Tensor  # B: [groups, columns, columns]
    row_feedback: Tensor | None = None  # the blocks on the diagonal of A: [groups, blocks, size, size]
    error: Tensor | None = None  # of the solution that a descent starts from


class ScaleTask(NamedTuple):
    """Candidates for each group's scale. The index of the one with the least `Σ importance × error²` comes back."""

    weight: Tensor  # [matrices, rows, groups, size]
    importance: Tensor  # [matrices, groups, size]
    scale: Tensor  # these four are [candidates, matrices, rows, groups]
    offset: Tensor
    low: Tensor
    high: Tensor
    table: Tensor


LOST_PIVOT = "The solver lost a pivot to rounding. Raise damping, or calibrate on more samples."
