"""Lays out a comparison of runs as one HTML page, with their curves overlaid."""

from html import escape

from cosda_jax.report import charts, page
from cosda_jax.report.compare.table import RunTable, Table

_COLORS = ("#1e5ac8", "#d9730d", "#1a7f37", "#c8321e", "#8250df", "#0e8a8a", "#bf3989", "#6e5b3a")


def render(table: RunTable) -> str:
    """Returns the page's HTML. The runs of one group share a colour."""
    colors = [_COLORS[index % len(_COLORS)] for index in range(len(table.groups))]
    legend = "".join(
        f'<p><span class="key" style="background:{color}"></span>{escape(line)}</p>'
        for color, line in zip(colors, table.legend(), strict=True)
    )
    findings = "".join(f'<p class="headline">{escape(line)}</p>' for line in table.findings())
    lines: dict[str, list[charts.Line]] = {}
    for color, group in zip(colors, table.groups, strict=True):
        for run in group.runs:
            for name, curve in page.curves_in(run.metrics).items():
                lines.setdefault(name, []).append(charts.Line(str(run.folder), color, curve))
    sections = {
        "Scores": [_figure(table.caption, table.scores())],
        "Differences": [_figure("", settings)] if (settings := table.settings()) else [],
        "Curves": [charts.overlaid_lines(name, own) for name, own in lines.items()],
    }
    configs = {group.label: group.runs[0].method for group in table.groups}
    return page.document("Runs side by side", findings + legend, sections, configs)


def _figure(caption: str, table: Table) -> str:
    header, *body = ([escape(cell) for cell in row] for row in table)
    rows = f"<tr><th>{'</th><th>'.join(header)}</th></tr>" + "".join(
        f"<tr><th>{name}</th><td>{'</td><td>'.join(cells)}</td></tr>" for name, *cells in body
    )
    return (
        f'<figure><figcaption>{escape(caption)}</figcaption><table class="sides">{rows}</table>'
        "</figure>"
    )
