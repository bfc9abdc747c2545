"""What the stages of one call of `compress` share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import nn

from ..batches.batch import Batch
from ..batches.calibration import CalibrationData
from ..calibration.amounts import Depth
from ..calibration.closeness import DivergenceMeter, Loss
from ..calibration.gradients import GradientCollector, Probing, probed_batches
from ..calibration.inputs import InputCollector, Reference, Sensitivities
from ..calibration.predictions import Readout
from ..calibration.resources import Resources
from ..calibration.survey import Survey
from ..config import OBCConfig
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..report.progress import Progress
from ..storage.work import WorkStore
from .problem import ProblemBuilder
from .recipes import Recipes


@dataclass(frozen=True)
class Run:
    """Only a whole stage, such as `solve_layers` or `tune`, takes this. Its helpers take the parts that they use."""

    model: nn.Module
    config: OBCConfig
    data: CalibrationData
    survey: Survey
    loss: Loss
    edits: EditLog
    observation: EditLog  # the edits that make the model observable, and that would slow it down
    work: WorkStore
    resources: Resources
    progress: Progress
    depth: Depth
    readout: Readout
    objective: str = "layer"  # the config's, once "auto" is settled
    loss_signature: str = ""  # what a work directory knows the loss by
    is_lean: bool = False  # see `recipes.is_lean`
    may_need_correction: bool = True  # whether `correction="auto"` tries any
    processor: Any = None

    def collector(self, reference: Reference | None = None, known: Sensitivities | None = None) -> InputCollector:
        """By default, the model as it is now is the reference, and its gradients are taken when they are needed."""
        reference, sensitivities = reference or Reference(len(self.edits)), known
        if self.objective == "model" and not known:
            arguments = self.model, self.edits, self.probed, self.loss, self.resources, self.data.seed
            sensitivities = GradientCollector(*arguments, self.probing, self.progress).take
        batches = self.data.batches
        return InputCollector(self.model, self.edits, batches, self.survey, self.resources, reference, sensitivities)

    @property
    def is_fine(self) -> bool:
        """Whether it only rounds to fine grids, which takes little data and little care."""
        return self.depth is Depth.FINE

    @property
    def probed(self) -> list[Batch]:
        """The batches that output Hessians may come from."""
        batches = self.data.batches
        return batches if self.data.is_rationed or self.is_lean else probed_batches(batches, self.survey.uses)

    def probing(self, layer: Layer) -> Probing:
        """Positions can only be weighed in the very batches that the layer's Hessian comes from."""
        use = self.survey.uses[layer]
        samples = use.enough_for_inputs if self.is_lean else use.enough_for_outputs
        return Probing(self.recipes.output_block(layer), samples, self.recipes.weighs_positions(layer))

    @cached_property
    def recipes(self) -> Recipes:
        samples, has_gradients = sum(batch.size for batch in self.data.batches), self.objective == "model"
        return Recipes(self.survey.uses, samples, self.config.sequential, has_gradients, self.is_fine, self.is_lean)

    def problems(self) -> ProblemBuilder:
        return ProblemBuilder(self.recipes, self.resources.processes)

    def meter(self, batches: Sequence[Batch], dense_mark: int = 0) -> DivergenceMeter:
        """Return a meter on these batches. The dense model is the one from before the edit `dense_mark`."""
        with self.edits.undone(dense_mark):
            return DivergenceMeter(self.model, self.loss, batches, self.resources)
