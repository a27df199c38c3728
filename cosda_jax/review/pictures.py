"""Draws the page's pictures, and encodes them as files."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.pictures.multiband import AnyImage, for_people
from cosda_jax.data.pictures.pixels import colorize, resize_label
from cosda_jax.review.target import Box

_FILL, _OUTLINE = np.uint8(105), np.uint8(210)  # opacities
_REDUCING_GAP = 2


class File(NamedTuple):
    data: bytes
    mimetype: str


def photo(image: AnyImage, box: Box | None, side: int, bands: Sequence[int] = ()) -> File:
    """Encodes a part of an image, shrunk to `side` if it is larger. It shows `bands`, if given."""
    box = box or (0, 0, *image.size)
    size = fitted(box, side)
    if size == (box[2] - box[0], box[3] - box[1]):  # single pixels can be seen, so none may change
        return _encoded(for_people(image.crop(box), bands), "PNG", compress_level=1)
    shrunk = image.resize(size, Image.Resampling.BILINEAR, box, _REDUCING_GAP)
    return _encoded(for_people(shrunk, bands), "JPEG", quality=92)


def class_map(predicted: np.ndarray) -> File:
    """Encodes class indices as grey levels."""
    return _encoded(Image.fromarray(predicted), "PNG", compress_level=1)


def overlay(predicted: np.ndarray, classes: Classes) -> File:
    """Encodes a prediction to lay over its region: tinted, outlined, and clear on background."""
    padded = np.pad(predicted, 1, "edge")
    around = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    opacity = np.where(np.not_equal(around, predicted).any(0), _OUTLINE, _FILL)
    opacity[(predicted == classes.background) | (predicted == IGNORE)] = 0
    picture = colorize(predicted, classes)
    picture.putalpha(Image.fromarray(opacity))
    return _encoded(picture, "PNG", compress_level=1)


def with_void(
    predicted: np.ndarray, no_data: np.ndarray | None, size: tuple[int, int]
) -> np.ndarray:
    """Resizes a prediction, and makes it void where the image has no data."""
    void = False if no_data is None else resize_label(no_data, size)
    return np.where(void, np.uint8(IGNORE), resize_label(predicted, size))


def fitted(box: Box, side: int) -> tuple[int, int]:
    """Returns a box's size, shrunk to `side` if it is larger."""
    width, height = box[2] - box[0], box[3] - box[1]
    scale = min(side / max(width, height), 1)
    return max(round(width * scale), 1), max(round(height * scale), 1)


def _encoded(image: Image.Image, form: str, **options: int) -> File:
    image.info = {}  # a colour profile or a transparent colour would change what is shown
    image.save(file := io.BytesIO(), form, **options)
    return File(file.getvalue(), Image.MIME[form])
