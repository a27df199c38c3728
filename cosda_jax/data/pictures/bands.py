"""Selects the bands that become red, green and blue, and finds the pixels that hold no data."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from cosda_jax.data.pictures.decoded import Picture, RefusedError

# One band for grey, or three; counted from 1. Empty to follow each file's colour tags.
Bands = tuple[int, ...]

AS_STORED: Bands = (1, 2, 3)  # whatever the tags say. It lets a grey image stay grey.


def band_names(bands: Sequence[int | str]) -> list[str]:
    """Name each band for messages: as its file does, or else by its number."""
    return [str(band or number) for number, band in enumerate(bands or AS_STORED, 1)]


def with_bands(picture: Picture, bands: Bands) -> Picture:
    """Return the picture with only `bands` or, if none are given, those that its tags name."""
    content, bands = picture.content, bands or picture.color_bands
    if not bands:
        return picture
    if bands == AS_STORED:
        is_color = isinstance(content, np.ndarray) and np.atleast_3d(content).shape[2] >= 3
        return picture._replace(unused_bands=0) if is_color else picture
    if isinstance(content, Image.Image) and content.mode not in ("L", "LA", "RGB", "RGBA"):
        content = content.convert("L") if content.mode == "1" else content.convert("RGBA")
    values = np.atleast_3d(np.asarray(content))
    if max(bands) > values.shape[2]:
        raise RefusedError(
            f"has no band {max(bands)}, only {values.shape[2]}, but the bands to be read are "
            f"{','.join(map(str, bands))}. Give others as --bands, or images that have these."
        )
    chosen = values[..., bands[0] - 1] if len(bands) == 1 else values[..., np.subtract(bands, 1)]
    levels = tuple(picture.levels[band - 1] for band in bands) if picture.levels else ()
    return picture._replace(content=np.ascontiguousarray(chosen), unused_bands=0, levels=levels)


def gaps_in(picture: Picture) -> np.ndarray | None:
    """Return the no-data pixels as bool [H, W], or None if the file cannot mark any.

    As in GDAL, they are those where every band is NaN or has the declared value.
    """
    is_float = isinstance(picture.content, np.ndarray) and picture.content.dtype.kind == "f"
    if picture.no_data is None and not is_float:
        return None
    values = np.atleast_3d(np.asarray(picture.content))
    gaps = np.ones(values.shape[:2], bool)
    with np.errstate(over="ignore"):  # the declared value may not fit the type
        for band in np.moveaxis(values, 2, 0):
            gaps &= (band != band) | (picture.no_data is not None and band == picture.no_data)
    return gaps
