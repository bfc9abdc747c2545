"""`Export`: what a format needs, what it can hold, and how it is written."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ...batches.batch import Batch
from ...calibration.judge import Reference
from ...config.level import Level
from ...errors import require
from ...layers.kinds import Layer
from ..companions import Companions

OWN_SHAPES = "The model's config cannot describe its new shapes"
USE_PACKED = 'Use format="packed", which holds everything.'
Reopener = Callable[[], nn.Module]
Offered = Mapping[Layer, Sequence[Level]]  # each layer's level, or those that a budget may choose from


@dataclass(frozen=True)
class Checkpoint:
    """A compressed model, and what goes with it."""

    model: nn.Module
    processor: Any = None
    companions: Companions = field(default_factory=dict)
    examples: Sequence[Batch] = ()  # inputs to trace an export with. They are not saved.
    scores: Mapping[str, float] | None = None
    max_shard_size: int | str = "5GB"
    tensors: dict[str, Tensor] | None = None  # to save as floats, in place of the model's own
    reference: Reference | None = None  # to judge an export by
    force: bool = False  # whether it is saved although it is far from the original


class Export(ABC):
    name: str
    modules: tuple[str, ...] = ()  # that come with the extra of the same name
    runtimes: tuple[str, ...] = ()  # of ours, that open it
    usual_scheme: str | None = None  # which the command takes if it is given this format and no setting

    def check_installed(self) -> None:
        for module in self.modules:
            require(module, self.name)

    def check_plan(self, checkpoint: Checkpoint, offered: Offered) -> None:
        """Refuse, before the work, what this format surely cannot hold. The model has yet to be compressed."""
        return

    @abstractmethod
    def write(self, checkpoint: Checkpoint, config: dict[str, Any], folder: Path) -> Reopener | None:
        """Write the weights and the model's config, and check them. `config` has the settings of the latest run.

        If the files compute otherwise than the model does, return a way to open them.
        """
