"""Writes a prediction's classes as a PNG, or as a page of a TIFF on its image's map grid."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, PngImagePlugin
from tifffile import TiffWriter

from cosda_jax import sealing, stamps
from cosda_jax.classes import IGNORE, LABEL_IDS, Classes
from cosda_jax.data.pictures.orientation import QUARTER_TURNS
from cosda_jax.data.pictures.photos import Photo
from cosda_jax.data.pictures.pixels import colorize
from cosda_jax.inference.probabilities import ScratchFile
from cosda_jax.outputs.outlines import with_outlines

Tags = list[tuple[Any, ...]]  # a TIFF's further tags, as tifffile takes them

# Small values and indices look alike, so each file says which it holds.
VALUES_MARK, INDICES_MARK = "cosda-jax: stored values", "cosda-jax: class indices"
TILE = (256, 256)
_GDAL_NODATA = 42113
# The steps along rows and columns that undo a turn. A quarter turn is then transposed too.
_STEPS_BACK = {
    None: (1, 1),
    Image.Transpose.FLIP_LEFT_RIGHT: (1, -1),
    Image.Transpose.FLIP_TOP_BOTTOM: (-1, 1),
    Image.Transpose.ROTATE_180: (-1, -1),
    Image.Transpose.TRANSPOSE: (1, 1),
    Image.Transpose.ROTATE_90: (-1, 1),
    Image.Transpose.ROTATE_270: (1, -1),
    Image.Transpose.TRANSVERSE: (-1, -1),
}


class Predicted(NamedTuple):
    """An image, its predicted class indices [H, W], and their probabilities if those are wanted."""

    photo: Photo
    classes: np.ndarray
    probabilities: ScratchFile | None = None

    def with_void(self) -> np.ndarray:
        """Returns the classes, with the void label where the image has no data."""
        gaps = self.photo.gaps
        return self.classes if gaps is None else np.where(gaps, np.uint8(IGNORE), self.classes)


def as_stored(upright: np.ndarray, turn: Image.Transpose | None) -> np.ndarray:
    """Returns a view of [H, W, ...] that undoes the turn which made its image upright."""
    down, across = _STEPS_BACK[turn]
    flipped = upright[::down, ::across]
    return flipped.swapaxes(0, 1) if turn in QUARTER_TURNS else flipped


def write_png(path: Path, form: str, predicted: Predicted, classes: Classes) -> None:
    """Writes one prediction in `form`, which is a value of `cosda predict --format`."""
    labels, info = predicted.classes, stamped(predicted.with_void())
    if form == "train-ids":
        picture = Image.fromarray(labels)
        info.add_text("Software", INDICES_MARK)
    elif form == "values":
        picture = Image.fromarray(_table(classes.value_of_class)[labels])
        info.add_text("Software", VALUES_MARK)
    elif form == "label-ids":
        picture = Image.fromarray(_table(LABEL_IDS)[labels])
    elif form == "color":
        picture = colorize(labels, classes)
    else:
        tinted = Image.blend(predicted.photo.image, colorize(labels, classes), 0.5)
        picture = with_outlines(tinted, labels, classes.background)
    info.add_text(sealing.KEY, sealing.BLANK)
    picture.save(path, "PNG", pnginfo=info)


def stamped(labels: np.ndarray) -> PngImagePlugin.PngInfo:
    """Returns PNG metadata that holds the stamp of `labels`."""
    info = PngImagePlugin.PngInfo()
    info.add_text(stamps.KEY, stamps.stamp_of(labels))
    return info


def values_of(page: Predicted, classes: Classes) -> np.ndarray:
    """Returns the values [H, W] that the classes file stores, with a spare one for no data."""
    values, gaps = classes.value_of_class, page.photo.gaps
    stored = _table(values)[page.classes]
    return stored if gaps is None else np.where(gaps, _table((*values, _spare(values)))[-1], stored)


def write_values_page(writer: TiffWriter, page: Predicted, classes: Classes, tags: Tags) -> None:
    """Adds the classes' stored values to a TIFF. `tags` put it on its image's map grid."""
    stored, photo = values_of(page, classes), page.photo
    no_data = [] if photo.gaps is None else [no_data_tag(str(_spare(classes.value_of_class)))]
    writer.write(
        as_stored(stored, photo.turn) if tags else stored,  # a grid is that of the stored pixels
        photometric="minisblack",
        compression="zlib",
        tile=TILE if tags else None,
        software=f"{VALUES_MARK}; {sealing.BLANK}",
        description=stamps.stamp_of(page.with_void()),
        metadata=None,
        extratags=[*tags, *no_data],
    )


def no_data_tag(value: str) -> tuple[Any, ...]:
    """Returns the TIFF tag that tells a GIS which value means "no data"."""
    return _GDAL_NODATA, "s", 0, value, False


def _spare(values: tuple[int, ...]) -> int:
    """Picks a value that is no class's. A lower one would not be read back as void."""
    return next(value for value in (IGNORE, *range(2**16 - 1, 0, -1)) if value not in values)


def _table(values: tuple[int, ...]) -> np.ndarray:
    return np.array(values, np.uint8 if max(values) < 256 else np.uint16)
