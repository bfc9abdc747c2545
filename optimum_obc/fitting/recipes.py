"""Deciding how each layer is solved. This is the only place that does."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from torch import nn

from ..batches.decoder import is_causal_language_model
from ..calibration.gradients import has_output_hessian
from ..calibration.survey import LayerUsage
from ..config.level import Level
from ..layers.kinds import Convolution, Layer
from ..number_formats import Integers
from ..solvers.hessian import KernelDamping
from ..solvers.output_hessian import block_size
from ..solvers.recipe import Objective, Recipe, Repair, Shrinkage, Solver

_WIDEST = 4096  # rows or columns, beyond which eigenvectors take seconds on a GPU, and all the `G`s gigabytes
# A Hessian with fewer positions than this for each row is damped more. A classifier's head sees only one for each
# sample.
_FEW_POSITIONS = 3
_MOST_OUTPUT_FLOOR = 1.0  # of the mean diagonal, at which the layer's own error counts as much as the model's
_KERNEL_DAMPING = 2.0  # fitted on ResNet-18 and ResNet-20, at 2 bits and with 75% zeros
_SMALL = 1 << 20  # weights


def needs_output_hessian(level: Level) -> bool:
    return bool(level.sparsity or (level.bits and not level.has_fine_grid))


def is_lean(model: nn.Module, layers: Collection[Layer], levels: Iterable[Level], cuts: bool) -> bool:
    """Return whether a run weighs positions by their gradients, and does without the full `G`.

    A large model has no time for that `G`. And a language model's logits depend on every direction of a layer's
    output, so its rounding gains little from it.
    """
    if any(max(layer.shape[1:]) > _WIDEST for layer in layers if not isinstance(layer, Convolution)):
        return True
    levels = list(levels)
    only_rounds = not cuts and not any(level.sparsity for level in levels)
    return only_rounds and (is_causal_language_model(model) or any(level.scheme for level in levels))


@dataclass(frozen=True)
class Recipes:
    """All that a run's recipes depend on."""

    uses: Mapping[Layer, LayerUsage]
    samples: int  # that the Hessians come from
    is_sequential: bool
    has_gradients: bool  # whether the objective is the model's
    # Whether the run is only int8 or 8 bits. The inputs' drift is then rounding noise, which cannot be repaired.
    is_fine: bool
    is_lean: bool

    def output_block(self, layer: Layer) -> int:
        """Return the size of the blocks of `G` that are collected."""
        return block_size(layer.shape[1]) if self.is_lean else layer.shape[1]

    def weighs_positions(self, layer: Layer) -> bool:
        return self.is_lean and has_output_hessian(layer) and self.uses[layer].calls == 1

    def of(self, layer: Layer, level: Level) -> Recipe:
        use = self.uses[layer]
        recipe = replace(Recipe.alone(level), moves_mean=self.is_sequential and use.absorber(layer) is not None)
        if not self.has_gradients:
            return recipe
        repair = Repair.BEYOND_CHANCE_OF_FEWER if self.is_fine else Repair.BEYOND_CHANCE
        recipe = replace(recipe, repair=repair, objective=self._objective(layer, level))
        if level.method == "exact":
            return recipe
        may_be_damped = level.damping >= Level.damping  # less is on purpose
        if level.has_fine_grid or self.is_lean:
            is_damped = self.is_fine or (self.is_lean and may_be_damped)
            recipe = replace(recipe, solver=Solver.SWEEP, damped_beyond=0 if is_damped else math.inf)
        if self.is_lean and needs_output_hessian(level) and not level.sparsity:
            recipe = replace(recipe, is_damped_by_median=True)
        if self.is_lean and isinstance(recipe.format, Integers) and level.symmetric and not level.activation_bits:
            recipe = replace(recipe, format=replace(recipe.format, signed=not level.has_fine_grid))
        if recipe.objective is not Objective.FULL or not needs_output_hessian(level):
            return recipe
        return replace(
            recipe,
            solver=Solver.SWEEP if level.has_fine_grid else Solver.ADMM,
            damped_beyond=1 / _FEW_POSITIONS if may_be_damped else math.inf,
            output_floor=self._output_floor(layer),
            kernel_damping=self._kernel_damping(layer) if may_be_damped else None,
            # Neighbouring pixels are much alike, so ADMM settles slowly. A small convolution can afford the steps.
            is_thorough=isinstance(layer, Convolution) and math.prod(layer.shape) < _SMALL,
            shrinkage=_shrinkage(use) if recipe.moves_mean and not level.scheme else Shrinkage.NONE,
        )

    def _objective(self, layer: Layer, level: Level) -> Objective:
        """Return how much of `G` the layer uses.

        A dense layer needs it too, to choose which heads and neurons to remove.
        """
        if not has_output_hessian(layer) or level.is_fine_alone:
            return Objective.LAYER
        if level.method == "exact" or (self.is_lean and level.sparsity):
            return Objective.ROW_WEIGHTS
        return Objective.BLOCKS if self.is_lean else Objective.FULL

    def _kernel_damping(self, layer: Layer) -> KernelDamping | None:
        """Each image has only one mean patch. So the more those count, the more does a lack of images."""
        use = self.uses[layer]
        if not isinstance(layer, Convolution) or use.coherence == 1:
            return None
        taps, images = math.prod(layer.module.kernel_size), min(self.samples, use.enough_for_inputs)
        crowding = min(layer.shape[2] / taps / images, 1)
        return KernelDamping(taps, _KERNEL_DAMPING * crowding * math.sqrt(use.coherence / use.positions))

    def _output_floor(self, layer: Layer) -> float:
        """Return what is added to the diagonal of `G`, if it comes from few positions.

        Otherwise the solver would push its errors onto outputs that those samples did not use, such as the classes that
        they lack.
        """
        use = self.uses[layer]
        independent = min(self.samples, use.enough_for_outputs) * use.positions / use.coherence
        crowding = layer.shape[1] / independent
        return min(crowding, _MOST_OUTPUT_FLOOR) if crowding > 1 / _FEW_POSITIONS else 0.0


def _shrinkage(use: LayerUsage) -> Shrinkage:
    if use.gives_logits:
        return Shrinkage.SLOPE
    return Shrinkage.DEVIATION if use.coherence > 1 and use.norms else Shrinkage.NONE
