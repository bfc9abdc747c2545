"""The report as an HTML page that needs no script and no network."""

import math
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

from .record import LayerReport

_STYLE = """
:root { color-scheme: light dark; font: 14px/1.5 system-ui, sans-serif }
body { max-width: 75rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% }
th, td { padding: .15rem .5rem; text-align: left; border-bottom: 1px solid #8883 }
thead th { position: sticky; top: 0; background: Canvas }
td:first-child { font-family: ui-monospace, monospace; font-size: 12px; overflow-wrap: anywhere }
td.plot { width: 13.5%; white-space: nowrap; font-variant-numeric: tabular-nums }
td.plot svg { width: calc(100% - 4.6em); height: .8em; background: #8882; margin-right: .4em }
.shapes td.plot { width: 45% }
.shapes td.plot svg { width: calc(100% - 8em) }
"""
_COLOURS = ("#3b82c4", "#3f9e6e", "#d9763c", "#8b6cc1")


def render(
    layers: Mapping[str, LayerReport],
    shapes: Mapping[str, Mapping[str, Any]],
    skipped: Mapping[str, str],
    summary: Iterable[str],
) -> str:
    losses = [math.log10(layer.relative_loss) for layer in layers.values() if layer.relative_loss > 0] or [0.0]
    low, high = math.floor(min(losses) - 0.01), math.ceil(max(losses))
    longest = max((layer.seconds for layer in layers.values()), default=0) or 1

    rows = []
    for name, layer in layers.items():
        loss = (math.log10(layer.relative_loss) - low) / (high - low) if layer.relative_loss > 0 else 0
        bars = (
            (layer.sparsity, f"{layer.sparsity:.1%}"),
            ((layer.bits or 8) / 8, str(layer.bits or "float")),
            (loss, f"{layer.relative_loss:.1e}"),
            (layer.seconds / longest, f"{layer.seconds:.2f} s"),
        )
        cells = "".join(_bar(*bar, colour) for bar, colour in zip(bars, _COLOURS, strict=True))
        rows.append(f"<tr><td>{escape(name)}</td><td>{escape(layer.level)}</td>{cells}</tr>")
    headings = ("Layer", "Level", "Sparsity", "Bits", f"Loss (log scale, 1e{low} to 1e{high})", "Time")
    left_alone = "".join(f"<tr><td>{escape(name)}</td><td>{escape(why)}</td></tr>" for name, why in skipped.items())
    return "\n".join([
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>Compression report</title><style>{_STYLE}</style><h1>Compression report</h1>",
        f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in summary)}</ul>",
        _shapes(shapes),
        "<h2>Layers</h2>",
        f"<table><thead><tr>{''.join(f'<th>{heading}</th>' for heading in headings)}</tr></thead>",
        *rows,
        "</table>",
        f"<h2>Left alone</h2><table>{left_alone}</table>" if skipped else "",
        "</html>",
    ])  # fmt: skip


def _shapes(shapes: Mapping[str, Mapping[str, Any]]) -> str:
    rows = []
    for name, block in shapes.items():
        bar = _bar(block["after"] / block["before"], f"{block['after']} of {block['before']}", _COLOURS[0])
        rows.append(f"<tr><td>{escape(name)}</td><td>{escape(block['unit'])}</td>{bar}</tr>")
    headings = "<thead><tr><th>Block, by its last layer</th><th>Unit</th><th>Kept</th></tr></thead>"
    return f'<h2>Shapes</h2><table class="shapes">{headings}{"".join(rows)}</table>' if rows else ""


def _bar(share: float, label: str, colour: str) -> str:
    return f'<td class="plot"><svg><rect width="{share:.1%}" height="100%" fill="{colour}"/></svg>{label}</td>'
