"""What a compressed model remembers of how it came about, for its manifest and its model card."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from transformers import PreTrainedModel

from ..config import OBCConfig
from ..config.stored import restore
from ..layers.slots import tensors_of
from ..report import Report
from ..storage.work import fingerprint

ATTRIBUTE = "_obc_history"


@dataclass(frozen=True)
class History:
    config: dict[str, Any]
    base_model: str | None = None
    losses: dict[str, float] = field(default_factory=dict)
    resized: dict[str, list[int]] = field(default_factory=dict)  # the shapes of layers that lost neurons, in version 1
    skipped: dict[str, str] = field(default_factory=dict)
    reduction: dict[str, float] = field(default_factory=dict)
    correction: str = "none"
    tuned: bool = False
    scores: dict[str, float] = field(default_factory=dict)
    licence: dict[str, str] = field(default_factory=dict)  # the base model's, as its card declares it
    speed: dict[str, Any] = field(default_factory=dict)  # these six as in the report
    size: dict[str, int] = field(default_factory=dict)
    closeness: dict[str, float] = field(default_factory=dict)
    held_out: int = 0
    closeness_interval: list[float] = field(default_factory=list)
    warning: str = ""
    dense_config: dict[str, Any] = field(default_factory=dict)  # the first values of the fields that cuts changed
    original: str = ""  # the fingerprint of the weights before they were first compressed
    measured: str = ""  # that of the weights which the closeness and the scores are those of
    needs_force: bool = False  # whether it has a warning that the user has yet to accept. No file holds this.

    __setstate__ = restore

    @classmethod
    def before(cls, model: nn.Module, licence: dict[str, str]) -> "History":
        """Return the history of a model that is about to be compressed."""
        return history_of(model) or cls({}, _hub_id(model), licence=licence, original=fingerprint_of(tensors_of(model)))

    def after(self, model: nn.Module, config: OBCConfig, report: Report, original_config: dict[str, Any]) -> "History":
        """Return the model's history after this run. Its duration is left out, so that a rerun saves the same bytes."""
        losses = self.losses | {name: float(f"{x.relative_loss:.4g}") for name, x in report.layers.items()}
        skipped = {name: why for name, why in report.skipped.items() if name not in losses}
        reduction = {name: float(f"{factor:.6g}") for name, factor in report.reduction.items()}
        now = config_of(model)
        changed = {key: value for key, value in original_config.items() if now.get(key) != value}
        return replace(
            self,
            config=config.to_dict(),
            losses=losses,
            skipped=skipped,
            reduction=reduction,
            correction=report.correction,
            tuned=report.tuned,
            scores={},
            speed=report.speed,
            size=report.size,
            dense_config=changed | self.dense_config,
            measured=fingerprint_of(tensors_of(model)),
        ).with_closeness(report.closeness, report.closeness_interval, report.held_out, report.warning)

    def with_closeness(
        self, closeness: Mapping[str, float], interval: Sequence[float], held_out: int, warning: str
    ) -> "History":
        measures = {name: float(f"{value:.4g}") for name, value in closeness.items()}
        ends = [float(f"{value:.4g}") for value in interval]
        return replace(self, closeness=measures, closeness_interval=ends, held_out=held_out, warning=warning)

    def for_weights(self, tensors: Mapping[str, Tensor]) -> "History":
        """Return it without what was measured, if that was on other weights than these, as before some training."""
        now = fingerprint_of(tensors)
        if self.measured in ("", now):  # a model that came without its manifest is its own original
            return replace(self, original=self.original or now)
        return replace(self, losses={}, scores={}, measured="").with_closeness({}, [], 0, "")

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "needs_force"}


def fingerprint_of(tensors: Mapping[str, Tensor]) -> str:
    """Hash the floats, whatever their names, their order and their ties. Adding zero gives all zeros one sign."""
    return fingerprint(sorted({fingerprint([x.cpu() + 0]) for x in tensors.values() if x.is_floating_point()}))[:16]


def history_of(model: nn.Module) -> History | None:
    history: History | None = vars(model).get(ATTRIBUTE)
    return history


def config_of(model: nn.Module) -> dict[str, Any]:
    """Return a transformers model's config, as JSON values."""
    return dict(json.loads(model.config.to_json_string(False))) if isinstance(model, PreTrainedModel) else {}


def describe_model(model: nn.Module) -> str:
    """Name a model for a reader, without giving away a local path."""
    kind, folder, history = type(model).__name__, Path(str(getattr(model, "name_or_path", ""))).name, history_of(model)
    if name := _hub_id(model) or (history and history.base_model):
        return f"{name} ({kind})"
    return f"{kind}, from the folder {folder!r}" if folder else kind


def _hub_id(model: nn.Module) -> str | None:
    """Return the name that the model was loaded by, unless that may be a local path."""
    name = str(getattr(model, "name_or_path", ""))
    return name if is_hub_id(name) else None


def is_hub_id(name: str) -> bool:
    return not os.path.exists(name) and re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) is not None
