"""The table of `cosda predict --format`. A new format is a writer and a row here."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tifffile import TiffWriter

from cosda_jax.classes import Classes
from cosda_jax.outputs import probability_output, rasters
from cosda_jax.outputs.labelme_output import write_labelme
from cosda_jax.outputs.rasters import Predicted, Tags


class Format(NamedTuple):
    """How predictions are written in one format."""

    suffix: str  # of the file for an image that is neither a map nor a stack
    # Writes that file, unless it is a TIFF. Its last argument is the image's own path.
    write: Callable[[Path, Predicted, Classes, str], None] | None = None
    # Adds a page to a TIFF. Only formats that have it keep a map's grid and a stack's pages.
    write_page: Callable[[TiffWriter, Predicted, Classes, Tags], None] | None = None
    # Returns a slice of a NIfTI volume. Every format that has `write_page` has it too.
    as_slice: Callable[[Predicted, Classes], np.ndarray] | None = None
    bands: Callable[[Classes], int] | None = None  # of probabilities, if it needs them
    annotates: bool = False  # it names the image's file, and so cannot describe a page


def _png(form: str) -> Format:
    return Format(".png", functools.partial(_write_png, form))


def _write_png(form: str, path: Path, predicted: Predicted, classes: Classes, _: str) -> None:
    rasters.write_png(path, form, predicted, classes)


_FLOATS = Format(".tif", None, probability_output.write_page, probability_output.probabilities_of)
FORMATS = {
    "overlay": _png("overlay"),
    "color": _png("color"),
    "train-ids": _png("train-ids"),
    "label-ids": _png("label-ids"),
    "values": _png("values")._replace(
        write_page=rasters.write_values_page, as_slice=rasters.values_of
    ),
    "probabilities": _FLOATS._replace(bands=len),
    "confidence": _FLOATS._replace(bands=lambda _: 1),
    "labelme": Format(".json", write_labelme, annotates=True),
    "coco": Format(".json", annotates=True),  # one file for all images
}
