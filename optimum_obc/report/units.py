"""Numbers as people read them."""

from collections.abc import Mapping, Sequence
from typing import Any


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def megabytes(count: float) -> str:
    if count >= 1e9:
        return f"{count / 1e9:.2f} GB"
    return f"{count / 1e6:.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"


def table(rows: list[list[str]], left: int = 1) -> list[str]:
    """Return aligned lines. The first `left` columns are text, and the others numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(row)).rstrip()
        for row in rows
    ]


def describe_gains(facts: Mapping[str, Any]) -> list[str]:
    """Return a line each on size, speed and closeness, as far as a report's or a manifest's fields tell them."""
    size, speed = facts["size"], facts["speed"]
    lines = []
    if size:
        dense, packed = size["dense"], size["packed"]
        lines.append(f"Size: {megabytes(dense)} -> {megabytes(packed)} packed, {dense / packed:.2f}x smaller.")
    if speed:
        lines.append(f"Speed: {speed['speed_up']:.2f}x as fast {describe_timing(speed)}.")
    if closeness := facts["closeness"]:
        interval = facts.get("closeness_interval", ())
        lines.append(f"Closeness: {describe_closeness(closeness, interval, facts['held_out'])}.")
    if facts.get("warning"):
        lines.append(f"Warning: {facts['warning']}")
    return lines


def describe_timing(speed: Mapping[str, Any]) -> str:
    place = "when frozen" if speed["runtime"] == "frozen" else f"in {speed['runtime']}"
    spread = f"usually {speed['low']:.2f}x to {speed['high']:.2f}x"
    return f"{place} ({spread}), {describe_stopwatch(speed)}"


def describe_stopwatch(speed: Mapping[str, Any]) -> str:
    threads = f"{speed['threads']} thread{'s' * (speed['threads'] > 1)}"
    return f"on batches of {', '.join(map(str, speed['batches']))}, with {threads} of {speed['processor']}"


_MEASURES = {  # how each is worded, and how its value is written
    "agreement": ("{} of the predictions agree", ".1%"),
    "cosine": ("the outputs' cosine is {}", ".4f"),
    "rank_correlation": ("the scores' order has a rank correlation of {}", ".4f"),
    "kl": ("the KL divergence is {}", ".2g"),
}


def main_measure(closeness: Mapping[str, float]) -> str | None:
    return next((name for name in ("cosine", "rank_correlation", "agreement") if name in closeness), None)


def describe_value(measure: str, value: float) -> str:
    phrase, form = _MEASURES[measure]
    return phrase.format(format(value, form))


def describe_closeness(closeness: Mapping[str, float], interval: Sequence[float], held_out: int) -> str:
    """The interval is that of the main measure."""
    found = {name: describe_value(name, closeness[name]) for name in _MEASURES if name in closeness}
    if interval and (main := main_measure(closeness)):
        found[main] += " (95% confidence: {} to {})".format(*(format(x, _MEASURES[main][1]) for x in interval))
    samples = f"{held_out} unseen sample{'s' * (held_out > 1)}" if held_out else "calibration samples"
    return f"against the original model, on {samples}, {', and '.join(found.values())}"
