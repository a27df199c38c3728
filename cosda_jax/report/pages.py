"""Fills the templates of the reports, and holds what they share. Jinja escapes every value."""

import json
from collections.abc import Sequence
from typing import Any

import jinja2

from cosda_jax.report import charts

Row = dict[str, Any]  # of metrics.jsonl
Table = list[list[str]]  # its first row is the header

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("cosda_jax.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)
_TEMPLATES.globals["charts"] = charts


def render(template: str, title: str, config: dict[str, Any], **values: Any) -> str:
    """Returns a page that ends with the settings in `config`, and any `commands`."""
    settings = json.dumps(config, indent=2)
    return _TEMPLATES.get_template(template).render(title=title, settings=settings, **values)


def curves_in(rows: Sequence[Row]) -> dict[str, dict[int, float]]:
    """Returns each logged metric's values by step, under the name that its chart shows."""
    curves: dict[str, dict[int, float]] = {}
    for row in rows:
        for name, value in row.items():
            if name not in ("step", "time") and value is not None:
                curves.setdefault(name, {})[row["step"]] = value
    return {
        name.replace("_", " ").replace("miou", "mIoU"): curve
        for name, curve in curves.items()
        if name != "skipped_steps" or any(curve.values())
    }
