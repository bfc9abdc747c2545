"""What the stages of one call of `compress` share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor, nn

from ..calibration.closeness import DivergenceMeter, Loss
from ..calibration.gradients import GradientCollector, probed_batches
from ..calibration.inputs import InputCollector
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
    objective: str = "layer"  # the config's, once "auto" is settled
    dense_hessians: dict[Layer, Tensor | None] = field(default_factory=dict)  # `G`s of the unchanged model

    def collector(self, is_for_scores: bool = False) -> InputCollector:
        """Return a collector for which the model, as it is now, is the dense one. Scores need fewer samples."""
        batches, gradients = self.data.batches, None
        if self.objective == "model":
            probed = probed_batches(batches, self.survey.uses)
            known = self.dense_hessians if self.config.budget and not len(self.edits) else None
            gradients = GradientCollector(
                self.model, self.edits, probed, self.loss, self.resources, self.data.seed, known
            )
            batches = probed if is_for_scores else batches
        return InputCollector(self.model, self.edits, batches, self.survey, self.resources, gradients)

    def problems(self) -> ProblemBuilder:
        samples = sum(batch.size for batch in self.data.batches)
        return ProblemBuilder(self.survey.uses, self.config.sequential, self.resources.processes, samples)

    def meter(self, batches: Sequence[Batch], dense_mark: int = 0) -> DivergenceMeter:
        """Return a meter on these batches. The dense model is the one from before the edit `dense_mark`."""
        with self.edits.undone(dense_mark):
            return DivergenceMeter(self.model, self.loss, batches, self.resources)
