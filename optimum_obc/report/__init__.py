"""What `compress` returns."""

import os
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from typing import Any

from ..config.stored import restore
from ..errors import listed
from ..storage.atomic import user_path, write_page
from .page import render
from .record import LayerReport
from .units import describe_gains, duration, table


@dataclass(repr=False)
class Report:
    """What was compressed, how, and what that saves. `str()` gives a table.

    Attributes:
        layers: A record for each compressed module, by name.
        skipped: For every other candidate, why it was left alone.
        reduction: The factor by which `"flops"`, `"bops"` and `"size"` fell. The first two are
            theoretical. Size is the bytes of the packed file. A latency budget adds `"latency"`:
            measured if it names a runtime, and otherwise predicted.
        size: The bytes of the `"dense"` and the `"packed"` weights file.
        correction: The statistics correction that was kept: `"match"`, `"batchnorm"` or `"none"`.
        tuned: Whether global reconstruction was run and kept.
        divergence: The distance from the dense model's outputs on the samples held aside, for each
            correction that `"auto"` tried, and before and after tuning.
        samples: How many calibration samples were used.
        seconds: The time of each stage.
        columns: The columns that were read, or the names of the tensors that were passed.
        tokens: How many tokens the samples held, without padding.
        batches: How many forward passes they made.
        objective: Whose error the solvers minimized: the `"model"`'s or the `"layer"`'s.
        closeness: How close the outputs are to the dense model's: the share of predictions in
            `"agreement"` and the `"kl"` divergence for logits, the `"rank_correlation"` for scores, and
            otherwise the `"cosine"`.
        shapes: For each block that was cut, by the name of its last layer: its `"unit"`, and how many
            of those it had `"before"` and `"after"`.
        held_out: On how many unseen samples that was measured. With 0, it was on calibration samples.
        speed: What the stopwatch found, if the budget names a runtime: the `"speed_up"` with its quartiles `"low"`
            and `"high"`, the `"runtime"`, the `"processor"`, its `"threads"`, and the shapes of the `"batches"`.
        model: The model's name and class.
        settings: The config, as text.
        closeness_interval: The ends of the 95% confidence interval of the main measure.
        warning: If the result is far from the original or misses its budget: how, and a remedy.
    """

    layers: dict[str, LayerReport] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    reduction: dict[str, float] = field(default_factory=dict)
    size: dict[str, int] = field(default_factory=dict)
    correction: str = "none"
    tuned: bool = False
    divergence: dict[str, float] = field(default_factory=dict)
    samples: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)
    tokens: int = 0
    batches: int = 0
    objective: str = "layer"
    closeness: dict[str, float] = field(default_factory=dict)
    held_out: int = 0
    shapes: dict[str, dict[str, Any]] = field(default_factory=dict)
    speed: dict[str, Any] = field(default_factory=dict)
    model: str = ""
    settings: str = ""
    closeness_interval: list[float] = field(default_factory=list)
    warning: str = ""

    __setstate__ = restore

    def to_dict(self) -> dict[str, Any]:
        """Return the report as JSON values."""
        values = asdict(self)
        for record in values["layers"].values():
            record["shape"] = list(record["shape"])
        return values

    def save_html(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained page with plots. Another file of that name is moved aside, unless `overwrite`."""
        facts = {"Model": self.model, "Settings": self.settings} | dict(x.split(": ", 1) for x in self._details())
        write_page(user_path(path), render(self, facts), "the report", overwrite)

    def summary(self) -> str:
        """Return the last lines of the table: size, speed and closeness, and what the run took."""
        return "\n".join([*describe_gains(vars(self)), *self._details()])

    def __str__(self) -> str:
        rows = [["layer", "level", "sparsity", "bits", "loss", "input loss", "damping", "seconds"]]
        for name, layer in self.layers.items():
            of_inputs = f"{layer.input_loss:.2e}" if layer.input_loss else "-"
            numbers = f"{layer.relative_loss:.2e}", of_inputs, f"{layer.damping:g}", f"{layer.seconds:.1f}"
            rows.append([name or "(model)", layer.level, f"{layer.sparsity:.1%}", str(layer.bits or "-"), *numbers])
        by_reason = defaultdict(list)
        for name, reason in self.skipped.items():
            by_reason[reason].append(name)
        skipped = [f"Skipped {listed(names, 3)}: {reason}." for reason, names in by_reason.items()]
        blocks = [[name, x["unit"], str(x["before"]), str(x["after"])] for name, x in self.shapes.items()]
        shapes = [*table([["block", "unit", "before", "after"], *blocks], 2), ""] if blocks else []
        return "\n".join([*table(rows, 2), "", *shapes, *skipped, self.summary()])

    __repr__ = __str__

    def _details(self) -> list[str]:
        lines = []
        if "latency" in self.reduction and not self.speed:
            lines.append(f"Predicted speed-up: {self.reduction['latency']:.2f}x.")
        if "flops" in self.reduction:
            flops, bops = self.reduction["flops"], self.reduction["bops"]
            lines.append(
                f"In theory: {flops:.2f}x fewer FLOPs (multiplications), {bops:.2f}x fewer BOPs (weighted by bits)."
            )
        tuning = f" Tuning: {'kept' if self.tuned else 'did not help'}." if "tuned" in self.divergence else ""
        lines.append(f"Correction of the norms: {self.correction}.{tuning}")
        tokens = f", {self.tokens:,} tokens" if self.tokens else ""
        columns = f", from {listed(self.columns)}" if self.columns else ""
        lines.append(f"Data: {self.samples:,} samples{tokens}{columns}.")
        lines.append(f"Time: {duration(self.seconds.get('total', 0))}.")
        return lines
