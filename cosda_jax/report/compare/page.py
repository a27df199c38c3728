"""Lays out a comparison of runs as one HTML page, with their curves overlaid."""

from cosda_jax.report import charts, pages
from cosda_jax.report.compare.table import RunTable

_COLORS = ("#1e5ac8", "#d9730d", "#1a7f37", "#c8321e", "#8250df", "#0e8a8a", "#bf3989", "#6e5b3a")


def render(table: RunTable) -> str:
    """Returns the page's HTML. The runs of one group share a colour."""
    colors = [_COLORS[index % len(_COLORS)] for index in range(len(table.groups))]
    lines: dict[str, list[charts.Line]] = {}
    for color, group in zip(colors, table.groups, strict=True):
        for run in group.runs:
            for name, curve in pages.curves_in(run.metrics).items():
                lines.setdefault(name, []).append(charts.Line(str(run.folder), color, curve))
    configs = {group.label: group.runs[0].method for group in table.groups}
    return pages.render(
        "compare.html", "Runs side by side", configs, runs=table, colors=colors, lines=lines
    )
