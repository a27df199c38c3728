"""Writes a prediction as a PNG, or as a TIFF on its image's map grid."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

from cosda_jax.classes import IGNORE, LABEL_IDS, Classes
from cosda_jax.data.pictures.photos import Photo
from cosda_jax.data.pictures.pixels import colorize, turned

# Small values and indices look alike, so each file says which it holds.
VALUES_MARK, INDICES_MARK = "cosda-jax: stored values", "cosda-jax: class indices"
_TILE = (256, 256)
_UNDONE = {
    Image.Transpose.ROTATE_90: Image.Transpose.ROTATE_270,
    Image.Transpose.ROTATE_270: Image.Transpose.ROTATE_90,
}


class Predicted(NamedTuple):
    """An image and its predicted class indices [H, W]."""

    photo: Photo
    classes: np.ndarray


def write_png(path: Path, form: str, predicted: Predicted, classes: Classes) -> None:
    """Writes one prediction in `form`, which is a value of `cosda predict --format`."""
    labels, info = predicted.classes, PngImagePlugin.PngInfo()
    if form == "train-ids":
        picture = Image.fromarray(labels)
        info.add_text("Software", INDICES_MARK)
    elif form == "values":
        picture = Image.fromarray(_table(classes.value_of_class)[labels])
        info.add_text("Software", VALUES_MARK)
    elif form == "label-ids":
        picture = Image.fromarray(_table(LABEL_IDS)[labels])
    else:
        picture = colorize(labels, classes)
        picture = Image.blend(predicted.photo.image, picture, 0.5) if form == "overlay" else picture
    picture.save(path, "PNG", pnginfo=info)


def write_tiff(
    path: Path, pages: Iterable[Predicted], classes: Classes, tags: list[Any], count: int
) -> int:
    """Writes the classes' stored values as a TIFF, and returns the number of pages written.

    `tags` are the image's GeoTIFF tags, and `count` is the number of pages to expect.
    """
    values, written = classes.value_of_class, 0
    # A lower value would not be read back as void.
    no_data = next(value for value in (IGNORE, *range(2**16 - 1, 0, -1)) if value not in values)
    pages = iter(pages)
    if (page := next(pages, None)) is None:
        return 0
    is_big = count * page.classes.size > 2**30  # uncompressed, it could pass TIFF's 4 GB
    with tifffile.TiffWriter(path, bigtiff=is_big) as writer:
        while page is not None:
            photo, stored, own_tags = page.photo, _table(values)[page.classes], tags
            if photo.gaps is not None:
                stored = np.where(photo.gaps, _table((*values, no_data))[-1], stored)
                own_tags = [*tags, (42113, "s", 0, str(no_data), False)]  # GDAL_NODATA
            if tags and photo.turn is not None:  # the grid is that of the pixels as stored
                stored = turned(stored, _UNDONE.get(photo.turn, photo.turn))
            writer.write(
                stored,
                photometric="minisblack",
                compression="zlib",
                tile=_TILE if tags else None,
                software=VALUES_MARK,
                metadata=None,
                extratags=own_tags,
            )
            page, written = next(pages, None), written + 1
    return written


def _table(values: tuple[int, ...]) -> np.ndarray:
    return np.array(values, np.uint8 if max(values) < 256 else np.uint16)
