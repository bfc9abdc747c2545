"""A small line plot as SVG, so that a sweep needs no plotting library."""

import math
import os
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from ..storage.atomic import user_path, write_page

_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 620, 20, 330  # the plot's edges, in pixels
_COLOURS = ("#3b82c4", "#d9763c", "#3f9e6e", "#8b6cc1", "#777777", "#c4453b")


class Curve(NamedTuple):
    label: str
    points: Sequence[tuple[float, float]]


def write_plot(
    path: str | os.PathLike[str], curves: Sequence[Curve], x_label: str, y_label: str, overwrite: bool = False
) -> None:
    curves = [Curve(label, [point for point in points if all(map(math.isfinite, point))]) for label, points in curves]
    x_ticks, y_ticks = (_ticks([point[axis] for curve in curves for point in curve.points]) for axis in (0, 1))

    def place(x: float, y: float) -> tuple[float, float]:
        across, up = (x - x_ticks[0]) / (x_ticks[-1] - x_ticks[0]), (y - y_ticks[0]) / (y_ticks[-1] - y_ticks[0])
        return round(_LEFT + across * (_RIGHT - _LEFT), 1), round(_BOTTOM - up * (_BOTTOM - _TOP), 1)

    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 380" font-family="sans-serif" font-size="13">',
        '<rect width="640" height="380" fill="white"/>',
        f'<text x="345" y="372" text-anchor="middle">{escape(x_label)}</text>',
        f'<text transform="translate(16 175) rotate(-90)" text-anchor="middle">{escape(y_label)}</text>',
    ]
    for tick in x_ticks:
        x = place(tick, y_ticks[0])[0]
        parts.append(f'<path d="M{x} {_TOP}V{_BOTTOM}" stroke="#ddd"/>')
        parts.append(f'<text x="{x}" y="349" text-anchor="middle">{tick:g}×</text>')
    for tick in y_ticks:
        y = place(x_ticks[0], tick)[1]
        parts.append(f'<path d="M{_LEFT} {y}H{_RIGHT}" stroke="#ddd"/>')
        parts.append(f'<text x="63" y="{y + 4}" text-anchor="end">{tick:g}</text>')
    for index, (label, points) in enumerate(curves):
        colour, spots = _COLOURS[index % len(_COLOURS)], [place(*point) for point in points]
        line, legend = " ".join(f"{x},{y}" for x, y in spots), _BOTTOM + 6 - 18 * (len(curves) - index)
        parts.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [f'<circle cx="{x}" cy="{y}" r="3.5" fill="{colour}"/>' for x, y in spots]
        parts.append(f'<text x="82" y="{legend}" fill="{colour}">{escape(label)}</text>')
    write_page(user_path(path), "\n".join([*parts, "</svg>\n"]), "the plot", overwrite)


def _ticks(values: list[float]) -> list[float]:
    """Round numbers that span the values."""
    low, high = min(values, default=0), max(values, default=0)
    span = high - low or abs(high) or 1
    unit = 10 ** math.floor(math.log10(span) - 1)
    step = next(unit * multiple for multiple in (1, 2, 5, 10, 20) if 7 * unit * multiple >= span)
    first = math.floor(low / step)
    return [index * step for index in range(first, max(math.ceil(high / step), first + 1) + 1)]
