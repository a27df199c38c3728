"""Measures each class in a prediction, for the table of `cosda predict --measure`."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosda_jax import sealing
from cosda_jax.classes import Classes
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.outputs import objects
from cosda_jax.outputs.pixel_sizes import PixelSize
from cosda_jax.outputs.rasters import Predicted, as_stored

# What a spreadsheet would take for a formula, a number, a truth value or a date.
_NOT_TEXT = re.compile(
    r"\s*[=+\-@].*|[\t\r].*|[\s.,(]*\d[\d\s.,:/%e+\-)]*|true|false"
    r"|(\d+[ \-]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[ \-]?(?(1)\d*|\d+)",
    re.IGNORECASE | re.DOTALL,
)


class Measurement(NamedTuple):
    """One class in one image. Pixels that the image marks as no data count nowhere."""

    image: str
    name: str
    pixels: int
    share: float
    objects: int
    area: float | None = None
    area_unit: str = ""
    volume: float | None = None
    volume_unit: str = ""


def measure(
    image: str, predicted: Predicted, classes: Classes, size: PixelSize | None
) -> list[Measurement]:
    """Measures every class, also those that are absent."""
    labels = as_stored(predicted.with_void(), predicted.photo.turn)
    counts = count_values(np.ascontiguousarray(labels))[: len(classes)].tolist()
    rows = []
    for index, (name, pixels) in enumerate(zip(classes.names, counts, strict=True)):
        mask = labels == index
        found = objects.numbered(mask)[1] if pixels else 0
        row = Measurement(image, name, pixels, pixels / max(sum(counts), 1), found)
        if size:
            area = float((mask.sum(1, keepdims=True) * size.area).sum())
            row = row._replace(area=area, area_unit=f"{size.unit}^2")
            if size.depth:
                row = row._replace(volume=area * size.depth, volume_unit=f"{size.unit}^3")
        rows.append(row)
    return rows


def write_csv(path: Path, rows: Iterable[Measurement]) -> None:
    """Writes the table so that a spreadsheet and a script read the same."""
    text, header = io.StringIO(), ("image", "class", *Measurement._fields[2:])
    csv.writer(text).writerows([header, *(map(_cell, row) for row in rows)])
    # Excel reads UTF-8 only after a byte order mark, which some scripts stumble over.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    with sealing.output(path) as scratch:
        scratch.write_bytes(text.getvalue().encode(encoding, "backslashreplace"))


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.10g}"
    return f"'{value}" if isinstance(value, str) and _NOT_TEXT.fullmatch(value) else value
