"""What the stages of one call of `compress` share."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import nn

from ..calibration.amounts import Depth
from ..calibration.closeness import DivergenceMeter, Loss
from ..calibration.gradients import GradientCollector, probed_batches
from ..calibration.inputs import InputCollector, OutputHessians, Reference
from ..calibration.predictions import Readout
from ..calibration.resources import Resources
from ..calibration.survey import Survey
from ..config import OBCConfig
from ..data.batch import Batch
from ..data.calibration import CalibrationData
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..report.progress import Progress
from ..storage.work import WorkStore
from .problem import ProblemBuilder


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

    def collector(self, reference: Reference | None = None, known: OutputHessians | None = None) -> InputCollector:
        """By default, the model as it is now is the reference, and its output Hessians are collected when needed."""
        reference, output_hessians = reference or Reference(len(self.edits)), known
        if self.objective == "model" and not known:
            output_hessians = GradientCollector(
                self.model, self.edits, self.probed, self.loss, self.resources, self.data.seed, self._enough_probes
            ).take
        batches = self.data.batches
        return InputCollector(self.model, self.edits, batches, self.survey, self.resources, reference, output_hessians)

    @property
    def is_fine(self) -> bool:
        """Whether it only rounds to fine grids, which takes little data and little care."""
        return self.depth is Depth.FINE

    @property
    def probed(self) -> list[Batch]:
        """The batches that output Hessians may come from."""
        batches = self.data.batches
        return batches if self.data.is_rationed else probed_batches(batches, self.survey.uses)

    def _enough_probes(self, layer: Layer) -> float:
        return self.survey.uses[layer].enough_for_outputs

    def problems(self) -> ProblemBuilder:
        samples = sum(batch.size for batch in self.data.batches)
        return ProblemBuilder(
            self.survey.uses, self.config.sequential, self.resources.processes, samples, self.objective, self.is_fine
        )

    def meter(self, batches: Sequence[Batch], dense_mark: int = 0) -> DivergenceMeter:
        """Return a meter on these batches. The dense model is the one from before the edit `dense_mark`."""
        with self.edits.undone(dense_mark):
            return DivergenceMeter(self.model, self.loss, batches, self.resources)
