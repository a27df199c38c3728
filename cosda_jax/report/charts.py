"""Small charts as inline SVG and HTML. Every name passes through `escape`."""

from collections.abc import Sequence
from html import escape

import numpy as np

from cosda_jax.data.classes import Classes

_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 345, 10, 150


def line_chart(title: str, steps: Sequence[int], values: Sequence[float]) -> str:
    low, high = min(0, *values), max(values) or 1
    xs = np.interp(steps, (0, steps[-1]), (_LEFT, _RIGHT))
    ys = np.interp(values, (low, max(high, low + 1e-12)), (_BOTTOM, _TOP))
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
    marks = f'<polyline points="{points}"/><circle cx="{xs[-1]:.1f}" cy="{ys[-1]:.1f}" r="3"/>'
    caption = f"{title}: {values[-1]:.3g}"
    return _figure(caption, marks, ("0", f"step {steps[-1]}"), (f"{low:.3g}", f"{high:.3g}"))


def cosine_histogram(title: str, cosines: np.ndarray, threshold: float) -> str:
    counts, edges = np.histogram(cosines.clip(-1, 1), bins=80, range=(-1, 1))
    xs = np.interp([*edges, threshold], (-1, 1), (_LEFT, _RIGHT))
    heights = counts / max(counts.max(), 1) * (_BOTTOM - _TOP)
    marks = "".join(
        f'<rect class="{"on" if edge >= threshold - 1e-9 else "off"}" x="{x:.1f}" '
        f'y="{_BOTTOM - height:.1f}" width="{xs[1] - xs[0]:.1f}" height="{height:.1f}"/>'
        for x, edge, height in zip(xs, edges, heights, strict=False)
    )
    marks += f'<path class="limit" d="M{xs[-1]:.1f} {_TOP}V{_BOTTOM}"/>'
    share = (cosines > threshold).sum() / max(cosines.size, 1)
    caption = f"{title}: {share:.1%} of pairs lie above the threshold {threshold:.3g}"
    return _figure(caption, marks, ("-1", "cosine 1"), ("0", str(counts.max())))


def class_bars(
    title: str,
    classes: Classes,
    percents: Sequence[float | None],
    before: Sequence[float | None] = (),
) -> str:
    columns = classes.names, classes.palette, percents, before or [None] * len(classes)
    rows = "".join(
        f"<tr><th>{escape(name)}</th><td>{'-' if value is None else f'{value:.1f}'}</td>"
        f"{_change_cell(old, value)}"
        f'<td class="bar"><i style="width:{value or 0:.1f}%;background:rgb{color}"></i></td></tr>'
        for name, color, value, old in zip(*columns, strict=True)
    )
    return f"<figure><figcaption>{escape(title)}</figcaption><table>{rows}</table></figure>"


def _change_cell(old: float | None, new: float | None) -> str:
    if old is None or new is None:
        return "<td></td>"
    return f'<td class="{"loss" if new < old else "gain"}">{new - old:+.1f}</td>'


def confusion_table(classes: Classes, confusion: np.ndarray) -> str:
    shares = confusion[:, :-1] / np.maximum(confusion.sum(1, keepdims=True), 1)
    names = [escape(name) for name in classes.names]
    header = "".join(f'<th class="turned">{name}</th>' for name in names)
    rows = "".join(
        f"<tr><th>{name}</th>{''.join(map(_shaded_cell, row))}</tr>"
        for name, row in zip(names, shares, strict=True)
    )
    return (
        "<figure><figcaption>Confusion: percent of each true class (row) by prediction"
        f'</figcaption><table class="confusion"><tr><th></th>{header}</tr>{rows}</table></figure>'
    )


def _shaded_cell(share: float) -> str:
    ink = "#fff" if share > 0.55 else "inherit"
    text = round(100 * share) or ""
    return f'<td style="background:rgba(30,90,200,{share:.2f});color:{ink}">{text}</td>'


def _figure(caption: str, marks: str, x_labels: Sequence[str], y_labels: Sequence[str]) -> str:
    places = (
        (_LEFT, _BOTTOM + 16, "start"),
        (_RIGHT, _BOTTOM + 16, "end"),
        (_LEFT - 5, _BOTTOM, "end"),
        (_LEFT - 5, _TOP + 8, "end"),
    )
    labels = "".join(
        f'<text x="{x}" y="{y}" text-anchor="{anchor}">{label}</text>'
        for (x, y, anchor), label in zip(places, (*x_labels, *y_labels), strict=True)
    )
    axes = f'<path class="axes" d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}"/>'
    return (
        f"<figure><figcaption>{escape(caption)}</figcaption>"
        f'<svg viewBox="0 0 352 172" role="img">{axes}{marks}{labels}</svg></figure>'
    )
