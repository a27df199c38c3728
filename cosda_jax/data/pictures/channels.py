"""Joins pictures that each hold one channel of an image, as nnU-Net stores them."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from cosda_jax.data.pictures.decoded import Picture, RefusedError


def joined(pictures: Sequence[Picture], names: tuple[str, ...] = ()) -> Picture:
    """Return one picture with a band for each of these grey pictures."""
    planes = [_grey(picture) for picture in pictures]
    if len({(plane.shape, each.turn) for plane, each in zip(planes, pictures, strict=True)}) > 1:
        raise RefusedError("has channels of different sizes or orientations. Save them alike.")
    is_volume = all(picture.levels for picture in pictures)
    if not is_volume and len({plane.dtype == np.uint8 for plane in planes}) > 1:
        raise RefusedError("has channels of 8 bits and of more. Save them all with one depth.")
    scaling = tuple((*picture.scaling, (1, 0))[0] for picture in pictures)
    return Picture(
        np.dstack(planes),
        pictures[0].turn,
        any(picture.is_lossy for picture in pictures),
        unused_bands=len(planes) - (3 if len(planes) >= 3 else 1),
        no_data=pictures[0].no_data,
        levels=tuple(picture.levels[0] for picture in pictures) if is_volume else (),
        names=names,
        scaling=scaling if any(picture.scaling for picture in pictures) else (),
    )


def _grey(picture: Picture) -> np.ndarray:
    content = picture.content
    if isinstance(content, Image.Image) and content.mode != "L":
        content = content.convert("RGBA").convert("RGB")
    values = np.atleast_3d(np.asarray(content))
    if not (values == values[..., :1]).all() and values.shape[2] > 1:
        raise RefusedError("has a channel's file with several bands. Save one band in each file.")
    return values[..., 0]
