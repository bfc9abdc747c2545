"""What the stages of one call of `compress` share."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from ..calibration.closeness import Loss, cache_outputs, read_outputs
from ..calibration.survey import Survey
from ..config import OBCConfig
from ..data.batch import Batch
from ..data.calibration import Calibration
from ..distributed import ProcessGroup
from ..errors import OBCError, first_line
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..report.progress import Progress
from ..storage.spill import SpillCache
from ..storage.work import WorkStore


@dataclass
class Run:
    model: nn.Module
    config: OBCConfig
    data: Calibration
    survey: Survey
    loss: Loss
    processes: ProcessGroup
    work: WorkStore
    edits: EditLog
    cache: SpillCache
    memory: int  # bytes that the run may take, besides the model and the data
    device: torch.device | None = None
    progress: Progress = field(default_factory=Progress)
    seconds: dict[str, float] = field(default_factory=dict)

    def device_for(self, layer: Layer) -> torch.device:
        own = layer.parameter.device
        return self.device or (torch.device("cpu") if own.type == "meta" else own)

    def check_loss(self) -> None:
        outputs = self.data.typical.run(self.model)
        try:
            float(self.loss(outputs, outputs))
        except (TypeError, ValueError, AttributeError, LookupError, RuntimeError) as error:
            raise OBCError(
                f"The loss failed ({first_line(error)}). It must take (outputs, dense_outputs) and return one number."
            ) from error

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start


class DivergenceMeter:
    """Measures the model, as it is at the time, against the dense model on some batches."""

    def __init__(self, run: Run, batches: Sequence[Batch], since: int = 0) -> None:
        """The dense model is the one from before the edit `since`."""
        self.batches, self._run = list(run.processes.share_of(batches)), run
        self._samples = sum(batch.size for batch in batches)
        with run.edits.undone(since):
            self._dense = [cache_outputs(batch.run(run.model), run.cache) for batch in self.batches]

    def __call__(self) -> float:
        return self.mean(self.local_sum(lambda index: self.batches[index].run(self._run.model)))

    def local_sum(self, outputs_for: Callable[[int], Any]) -> float:
        losses = (
            float(self._run.loss(outputs_for(index), read_outputs(dense))) for index, dense in enumerate(self._dense)
        )
        return sum(loss * batch.size for loss, batch in zip(losses, self.batches, strict=True))

    def mean(self, local_sum: float) -> float:
        return float(self._run.processes.sum(torch.tensor(local_sum, dtype=torch.float64))) / self._samples
