"""What a compressed model remembers of how it came about, for its manifest and its model card."""

import json
import os
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import nn
from transformers import PreTrainedModel

from ..config import OBCConfig
from ..config.stored import restore
from ..report import Report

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
    dense_config: dict[str, Any] = field(
        default_factory=dict
    )  # the first values of the config's fields that cuts changed

    __setstate__ = restore

    @classmethod
    def after(
        cls,
        model: nn.Module,
        config: OBCConfig,
        report: Report,
        licence: dict[str, str],
        original_config: dict[str, Any],
    ) -> "History":
        """Return the model's history after this run. Its duration is left out, so that a rerun saves the same bytes."""
        earlier = history_of(model) or cls({}, _hub_id(model))
        losses = earlier.losses | {name: float(f"{x.relative_loss:.4g}") for name, x in report.layers.items()}
        skipped = {name: why for name, why in report.skipped.items() if name not in losses}
        reduction = {name: float(f"{factor:.6g}") for name, factor in report.reduction.items()}
        now = config_of(model)
        changed = {key: value for key, value in original_config.items() if now.get(key) != value}
        return cls(
            config=config.to_dict(),
            base_model=earlier.base_model,
            losses=losses,
            resized=earlier.resized,
            skipped=skipped,
            reduction=reduction,
            correction=report.correction,
            tuned=report.tuned,
            licence=earlier.licence or licence,
            speed=report.speed,
            size=report.size,
            closeness={name: float(f"{value:.4g}") for name, value in report.closeness.items()},
            held_out=report.held_out,
            closeness_interval=[float(f"{value:.4g}") for value in report.closeness_interval],
            warning=report.warning,
            dense_config=changed | earlier.dense_config,
        )

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def history_of(model: nn.Module) -> History | None:
    history: History | None = vars(model).get(ATTRIBUTE)
    return history


def config_of(model: nn.Module) -> dict[str, Any]:
    """Return a transformers model's config, as JSON values."""
    return dict(json.loads(model.config.to_json_string(False))) if isinstance(model, PreTrainedModel) else {}


def describe_model(model: nn.Module) -> str:
    """Name a model for a reader, without giving away a local path."""
    kind, folder = type(model).__name__, Path(str(getattr(model, "name_or_path", ""))).name
    if name := _hub_id(model):
        return f"{name} ({kind})"
    return f"{kind}, from the folder {folder!r}" if folder else kind


def _hub_id(model: nn.Module) -> str | None:
    """Return the name that the model was loaded by, unless that may be a local path."""
    name = str(getattr(model, "name_or_path", ""))
    if os.path.exists(name) or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name):
        return None
    return name
