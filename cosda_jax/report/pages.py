"""Fills the templates of the reports, and holds what they share. Jinja escapes every value."""

import base64
import io
import json
from collections.abc import Sequence
from typing import Any

import jinja2
from PIL import Image

from cosda_jax.report import charts

Row = dict[str, Any]  # of metrics.jsonl
Table = list[list[str]]  # its first row is the header

_SMALLEST_SIDE, _LARGEST_SIDE = 384, 768  # for the longer side of a picture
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


def shown_size(image: Image.Image) -> tuple[int, int]:
    """Returns the size at which a report holds an image."""
    scale = min(max(*image.size, _SMALLEST_SIDE), _LARGEST_SIDE) / max(image.size)
    return max(round(scale * image.width), 1), max(round(scale * image.height), 1)


def embedded(picture: Image.Image, form: str = "jpeg") -> str:
    """Returns an address that holds the picture itself."""
    picture.save(data := io.BytesIO(), form)
    return f"data:image/{form};base64,{base64.b64encode(data.getvalue()).decode()}"
