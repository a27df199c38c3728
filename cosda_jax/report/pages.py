"""Fills the templates of the reports, and holds what they share. Jinja escapes every value."""

import json
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.sets.dataset import Dataset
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


def next_commands(run: Path, target: Dataset | None, control: Path | None = None) -> dict[str, str]:
    """Spells out what follows a run, by purpose. Give the `control` if it is the better model."""
    run, images = run.resolve(), (target and image_folder(target)) or "IMAGES"
    model, name = (control.resolve(), "the control") if control else (run, "this model")
    predict = ["predict", "--checkpoint", model, images, "--out", f"{run}-predictions"]
    steps = {f"Segment images with {name}": predict}
    if target:
        steps["Check the models by answering questions"] = ["review", "--workdir", run]
        small = ["distill", "--checkpoint", model, "--out", f"{run}-small"]
        # A control may be another run, which knows nothing of this target.
        small += ["--target", images] if control else []
        steps[f"Make a small, fast copy of {name}"] = small
    return {why: shlex.join(["cosda", *map(str, words)]) for why, words in steps.items()}


def image_folder(dataset: Dataset) -> Path | None:
    """Returns the folder that holds every image, if they are files."""
    paths = filter(None, (path_of(sample.image) for sample in dataset.samples))
    folders = {os.path.dirname(os.path.abspath(path)) for path in paths}
    return Path(os.path.commonpath(list(folders))) if folders else None
