"""`Recipe`: all that is decided about a layer before any work. The solvers, the estimate and the report read it."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from torch import Tensor

from ..config.level import Level
from ..number_formats import NumberFormat
from .hessian import KernelDamping

# A Hessian from few positions is damped by its size over those, up to this share of its mean diagonal.
_MOST_DAMPING = 0.3
# Or by so many times that share of its median diagonal. On SmolLM2, 6 to 10 do alike, on two kinds of text.
_TIMES_THE_MEDIAN = 8


class Solver(Enum):
    EXACT = "exact"  # the paper's greedy loop
    REFINED = "refined"  # that, and then ADMM
    ADMM = "fast"
    SWEEP = "sweep"  # codes from one sweep of GPTQ. Zeros, if there are any, come from ADMM.


class Objective(Enum):
    """What is known of the output Hessian `G`, and how the solver uses it."""

    LAYER = auto()  # nothing
    ROW_WEIGHTS = auto()  # rows stay independent, and compete for zeros by its diagonal
    BLOCKS = auto()  # the blocks along its diagonal, for a sweep on both sides
    FULL = auto()


class Shrinkage(Enum):
    """What a solution's rows are scaled back up to."""

    NONE = auto()
    SLOPE = auto()
    DEVIATION = auto()


class Repair(Enum):
    """How far a layer makes up for the drift of its inputs."""

    IN_FULL = auto()
    BEYOND_CHANCE = auto()  # less what so many positions would explain of pure noise
    BEYOND_CHANCE_OF_FEWER = auto()  # the same, where positions of unequal weight count as fewer


@dataclass(frozen=True)
class Recipe:
    level: Level
    format: NumberFormat | None
    solver: Solver
    objective: Objective = Objective.LAYER
    output_floor: float = 0.0  # that is added to the diagonal of `G`
    damped_beyond: float = math.inf  # columns for each position, from which on the damping rises
    # Whether it rises with the median diagonal. Massive activations can make the mean hundreds of times that.
    is_damped_by_median: bool = False
    kernel_damping: KernelDamping | None = None
    is_thorough: bool = False  # whether ADMM takes its most steps, whatever the level needs
    moves_mean: bool = False  # whether the mean error goes into a bias
    repair: Repair = Repair.IN_FULL
    shrinkage: Shrinkage = Shrinkage.NONE

    @classmethod
    def alone(cls, level: Level) -> "Recipe":
        """Return the recipe for a matrix of which only its Hessian is known."""
        return cls(level, level.format, Solver(level.method))

    def dampings(self, diagonal: Tensor, positions: Tensor) -> tuple[float, ...]:
        """Return the share of its mean that is added to each Hessian's diagonal, which is `[groups, columns]`."""
        crowding = diagonal.shape[1] / positions
        raised = crowding.clamp(max=_MOST_DAMPING).where(crowding > self.damped_beyond, 0)
        if self.is_damped_by_median:
            medians = diagonal.median(1).values / diagonal.mean(1)
            raised = raised.where(~diagonal.any(1), raised * _TIMES_THE_MEDIAN * medians)
        return tuple(raised.clamp(min=self.level.damping).tolist())
