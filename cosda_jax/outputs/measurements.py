"""Measures each class in a prediction, for the table of `cosda predict --measure`."""

import csv
import functools
import io
import logging
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cosda_jax import sealing
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.pictures.stack_axes import axes_of
from cosda_jax.errors import some
from cosda_jax.outputs import objects
from cosda_jax.outputs.writer import Item, Predicted

_COLUMNS = (
    "image",
    "class",
    "pixels",
    "share",
    "objects",
    "area",
    "area_unit",
    "volume",
    "volume_unit",
)
# What a spreadsheet would take for a formula, a number, a truth value or a date.
_NOT_TEXT = re.compile(
    r"\s*[=+\-@].*|[\t\r].*|[\s.,(]*\d[\d\s.,:/%e+\-)]*|true|false"
    r"|(\d+[ \-]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[ \-]?(?(1)\d*|\d+)",
    re.IGNORECASE | re.DOTALL,
)

_log = logging.getLogger(__name__)


class Measurements:
    """A table with a row for each image and class. Pixels without data count nowhere."""

    def __init__(self, classes: Classes) -> None:
        self._classes, self._axes_of = classes, functools.lru_cache(64)(axes_of)
        self._rows: dict[tuple[str, int], list[dict[str, object]]] = {}  # by file and page
        self._unsized: set[str] = set()

    def add(self, predicted: Predicted) -> None:
        """Measures every class, also those that are absent. Threads may add at the same time."""
        item, source = predicted.item, predicted.item.source
        labels = np.ascontiguousarray(predicted.as_stored(predicted.with_void()))
        counts = count_values(labels)[: len(self._classes)]
        columns: dict[str, Iterable[object]] = {
            "class": self._classes.names,
            "pixels": counts.tolist(),
            "share": counts / max(counts.sum(), 1),
            "objects": [objects.numbered(labels == i)[1] if n else 0 for i, n in enumerate(counts)],
        }
        shared: dict[str, object] = {"image": item.name}
        if size := source.pixel_size():
            weights = counts if size.factors is None else _weighted(labels, size.factors)
            columns["area"] = areas = weights[: len(counts)] * size.width * size.height
            shared["area_unit"] = f"{size.unit}^2"
            if size.depth:
                columns["volume"], shared["volume_unit"] = areas * size.depth, f"{size.unit}^3"
        else:
            self._unsized.add(source.path)
        if item.page and (time := self._axes_of(source.path, source.pages).time_point(item.page)):
            shared["time_point"] = time
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        self._rows[source.path, item.page] = [row | shared for row in rows]

    def discard(self, items: Iterable[Item]) -> None:
        for item in items:
            self._rows.pop((item.source.path, item.page), None)

    def write(self, path: Path, order: Iterable[Item]) -> None:
        """Writes the table so that a spreadsheet and a script read the same."""
        rows = [row for item in order for row in self._rows.get((item.source.path, item.page), ())]
        header = [*_COLUMNS, *["time_point"] * any("time_point" in row for row in rows)]
        text = io.StringIO()
        csv.writer(text).writerows([header, *([_cell(row.get(k)) for k in header] for row in rows)])
        # Excel reads UTF-8 only after a byte order mark, which some scripts stumble over.
        encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
        with sealing.output(path) as scratch:
            scratch.write_bytes(text.getvalue().encode(encoding, "backslashreplace"))
        if self._unsized:
            _log.warning(
                "Areas are left empty where a file gives no certain pixel size: %s. "
                "--pixel-size gives one, as in 0.25um.",
                some(sorted(self._unsized), 3),
            )


def _weighted(labels: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Counts each class's pixels, weighted by `factors`, which are stretched over the labels."""
    down, across = (
        np.linspace(0, n - 1, k) for n, k in zip(labels.shape, factors.shape, strict=True)
    )
    rows, columns = map(np.arange, labels.shape)
    by_row = np.transpose([np.interp(rows, down, column) for column in factors.T])
    total = np.zeros(IGNORE + 1)
    for row, own in zip(labels, by_row, strict=True):
        total += np.bincount(row, np.interp(columns, across, own), IGNORE + 1)
    return total


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.10g}"
    return f"'{value}" if isinstance(value, str) and _NOT_TEXT.fullmatch(value) else value
