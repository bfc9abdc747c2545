"""The report as an HTML page that needs no script and no network."""

import math
from collections.abc import Iterator, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from .record import LayerReport
from .units import describe_closeness, describe_timing, megabytes

if TYPE_CHECKING:
    from . import Report

_STYLE = """
:root { color-scheme: light dark; font: 14px/1.5 system-ui, sans-serif }
body { max-width: 75rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% }
th, td { padding: .15rem .5rem; text-align: left; border-bottom: 1px solid #8883 }
thead th { position: sticky; top: 0; background: Canvas }
td:first-child { font-family: ui-monospace, monospace; font-size: 12px; overflow-wrap: anywhere }
td.plot { width: 13.5%; white-space: nowrap; font-variant-numeric: tabular-nums }
td.plot svg { width: calc(100% - 4.6em); height: .8em; background: #8882; margin-right: .4em }
.cards { display: flex; flex-wrap: wrap; gap: 1rem }
.cards section { flex: 1 1 16rem; padding: .8rem 1rem; border-radius: .5rem; background: #8882 }
.cards h2 { margin: 0; font-size: 1rem; font-weight: normal }
.cards b { font-size: 2rem }
.cards p { margin: 0 }
.facts td:first-child { font: inherit; font-weight: bold; width: 14rem }
.shapes td.plot { width: 45% }
.shapes td.plot svg { width: calc(100% - 8em) }
"""
_COLOURS = ("#3b82c4", "#3f9e6e", "#d9763c", "#8b6cc1")
_ABOUT_LAYERS = """A level is short for a layer's settings. 75% is a share of zeros, and /4 says that they come in
blocks of four. 2:4 keeps two weights in every four. w4 means 4-bit weights, s a grid centred on zero, g128 a scale
for every 128 inputs, and a8 8-bit inputs.</p><p>The loss is the squared error of the layer's own output, as a share
of that output's energy: 1e-02 is an error of about a tenth of the output's size. A large loss is harmless if little
of it reaches the model's output, so judge the result by its closeness."""


def render(report: "Report", facts: Mapping[str, str]) -> str:
    """`facts` are what the page says about the run, each under its heading."""
    title = escape(f"Compression of {report.model or 'a model'}")
    return "\n".join([
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        f'<div class="cards">{"".join(_card(*card) for card in _gains(report))}</div>',
        _pairs("The run", {name: fact for name, fact in facts.items() if fact}, "facts"),
        _shapes(report.shapes),
        _layers(report.layers),
        _pairs("Left alone", report.skipped, "skipped"),
        "</html>",
    ])  # fmt: skip


def _gains(report: "Report") -> Iterator[tuple[str, str, str]]:
    """Yield each card's heading, figure and explanation."""
    if size := report.size:
        files = f"{megabytes(size['dense'])} before, and {megabytes(size['packed'])} in the packed format"
        yield "Size", f"{size['dense'] / size['packed']:.1f}× smaller", files
    if speed := report.speed:
        yield "Speed", f"{speed['speed_up']:.2f}× as fast", f"measured {describe_timing(speed)}"
    else:
        yield "Speed", "Not measured", "to time the saved model, run optimum-cli obc benchmark"
    if closeness := report.closeness:
        figures = {"agreement": "{:.1%} agree", "cosine": "Cosine {:.3f}", "rank_correlation": "Order {:.3f}"}
        figure = next((form.format(closeness[name]) for name, form in figures.items() if name in closeness), "Unknown")
        yield "Closeness", figure, describe_closeness(closeness, report.closeness_interval, report.held_out)
    if report.warning:
        yield "Warning", "Check this model", report.warning.removesuffix(".")


def _card(heading: str, figure: str, text: str) -> str:
    return f"<section><h2>{heading}</h2><b>{figure}</b><p>{escape(text[0].upper() + text[1:])}.</p></section>"


def _pairs(heading: str, pairs: Mapping[str, str], style: str) -> str:
    rows = "".join(f"<tr><td>{escape(name)}</td><td>{escape(text)}</td></tr>" for name, text in pairs.items())
    return f'<h2>{heading}</h2><table class="{style}">{rows}</table>' if rows else ""


def _layers(layers: Mapping[str, LayerReport]) -> str:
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
    headings = ("Layer", "Level", "Zeros", "Bits", f"Loss (log scale, 1e{low} to 1e{high})", "Time")
    head = f"<thead><tr>{''.join(f'<th>{heading}</th>' for heading in headings)}</tr></thead>"
    return "\n".join([f"<h2>Layers</h2><p>{_ABOUT_LAYERS}</p><table>{head}", *rows, "</table>"])


def _shapes(shapes: Mapping[str, Mapping[str, Any]]) -> str:
    rows = []
    for name, block in shapes.items():
        bar = _bar(block["after"] / block["before"], f"{block['after']} of {block['before']}", _COLOURS[0])
        rows.append(f"<tr><td>{escape(name)}</td><td>{escape(block['unit'])}</td>{bar}</tr>")
    headings = "<thead><tr><th>Block, by its last layer</th><th>Unit</th><th>Kept</th></tr></thead>"
    return f'<h2>Shapes</h2><table class="shapes">{headings}{"".join(rows)}</table>' if rows else ""


def _bar(share: float, label: str, colour: str) -> str:
    return f'<td class="plot"><svg><rect width="{share:.1%}" height="100%" fill="{colour}"/></svg>{label}</td>'
