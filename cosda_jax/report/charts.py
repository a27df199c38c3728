"""Draws small charts as inline SVG. Every name passes through `escape`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup, escape

_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 328, 10, 150
_MOST_DOTS = 12


class Line(NamedTuple):
    name: str
    color: str
    values: dict[int, float]  # by step


def line_chart(title: str, lines: Sequence[Line]) -> Markup:
    """Draws one metric against the step, for one run or several."""
    values = [value for line in lines for value in line.values.values()]
    across, up = ticks(0, max(max(line.values) for line in lines)), ticks(min(values), max(values))
    marks = ""
    for name, color, curve in lines:
        xs = np.interp(list(curve), (across[0], across[-1]), (_LEFT, _RIGHT))
        ys = np.interp(list(curve.values()), (up[0], up[-1]), (_BOTTOM, _TOP))
        points = [(f"{x:.1f}", f"{y:.1f}") for x, y in zip(xs, ys, strict=True)]
        marks += f'<g style="--line:{color}"><title>{escape(name)}</title>'
        marks += f'<polyline points="{" ".join(map(",".join, points))}"/>'
        for x, y in points if len(points) <= _MOST_DOTS else points[-1:]:
            marks += f'<circle cx="{x}" cy="{y}" r="2.5"/>'
        marks += "</g>"
    return _figure(title, marks, across, up, "step")


def ticks(low: float, high: float) -> list[float]:
    """Returns three to six round numbers that span `low` to `high`."""
    if high - low <= 1e-6 * abs(high):
        low, high = min(low, 0), max(high, 0) if high else 1
    power = 10 ** math.floor(math.log10((high - low) / 4))
    step = next(n * power for n in (1, 2, 5, 10) if n * power >= (high - low) / 4)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]


def cosine_histogram(title: str, cosines: np.ndarray, threshold: float) -> Markup:
    """Draws a histogram of cosine similarities, and highlights those above `threshold`."""
    counts, edges = np.histogram(cosines.clip(-1, 1), bins=80, range=(-1, 1))
    xs = np.interp([*edges, threshold], (-1, 1), (_LEFT, _RIGHT))
    up = ticks(0, max(counts.max(), 4))
    heights = counts / up[-1] * (_BOTTOM - _TOP)
    marks = "".join(
        f'<rect class="{"on" if edge >= threshold - 1e-9 else "off"}" x="{x:.1f}" '
        f'y="{_BOTTOM - height:.1f}" width="{xs[1] - xs[0]:.1f}" height="{height:.1f}"/>'
        for x, edge, height in zip(xs, edges, heights, strict=False)
    )
    marks += f'<path class="limit" d="M{xs[-1]:.1f} {_TOP}V{_BOTTOM}"/>'
    share = (cosines > threshold).sum() / max(cosines.size, 1)
    caption = f"{title}: {share:.1%} of pairs lie above the threshold {threshold:.3g}"
    return _figure(caption, marks, ticks(-1, 1), up, "cosine")


def _figure(
    caption: str, marks: str, across: Sequence[float], up: Sequence[float], x_title: str
) -> Markup:
    axes = (
        f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_BOTTOM + 30}" text-anchor="middle">{x_title}</text>'
    )
    for x, tick in zip(np.linspace(_LEFT, _RIGHT, len(across)), across, strict=True):
        axes += f'<path class="axes" d="M{x:.1f} {_BOTTOM}v4"/>'
        axes += f'<text x="{x:.1f}" y="{_BOTTOM + 16}" text-anchor="middle">{tick:,.7g}</text>'
    for y, tick in zip(np.linspace(_BOTTOM, _TOP, len(up)), up, strict=True):
        axes += f'<path class="grid" d="M{_LEFT} {y:.1f}H{_RIGHT}"/>'
        axes += f'<text x="{_LEFT - 5}" y="{y + 4:.1f}" text-anchor="end">{tick:,.7g}</text>'
    axes += f'<path class="axes" d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}"/>'
    return Markup(
        f"<figure><figcaption>{escape(caption)}</figcaption>"
        f'<svg viewBox="0 0 352 186" role="img">{axes}{marks}</svg></figure>'
    )
