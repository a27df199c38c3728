"""Scales images by the real size of their pixels, so that an object looks as large in each.

A network's `scale` holds for square pixels of its `pixel_size`, in metres. An image notes its own
in Pillow's `info`, which its crops inherit. One without is taken to have the network's.
"""

import math
from collections.abc import Callable

from PIL import Image

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.decoded import MAX_PIXELS, QUARTER_TURNS
from cosda_jax.data.pictures.pixel_sizes import PixelSize, as_text, in_metres
from cosda_jax.data.pictures.pixels import AnyImage, scaled_size

MOST_STRETCH = 16
_LEAST_STRETCH = 0.01
_SAME = 0.02  # so that tiles whose size drifts with the latitude keep their number of windows
_KEY = "cosda_jax pixel size"


def note_pixel_size(
    image: AnyImage,
    path: str,
    turn: Image.Transpose | None,
    size: Callable[[], PixelSize | None],
) -> None:
    """Tells an upright image how to find the size of its file's pixels, once that is needed."""
    image.info[_KEY] = path, turn, size


def stretch_of(image: AnyImage, pixel_size: float) -> tuple[float, ...]:
    """Returns the factors, across and down, that bring an image's pixels to `pixel_size`."""
    path, turn, size = image.info.get(_KEY, ("", None, lambda: None))
    if not (pixel_size and (sides := in_metres(size()))):
        return 1, 1
    upright = sides[::-1] if turn in QUARTER_TURNS else sides
    return stretch_for(path, image.size, upright, pixel_size)


def stretch_for(
    path: str, size: tuple[int, ...], sides: tuple[float, ...], pixel_size: float
) -> tuple[float, ...]:
    """Returns those factors for an image of `size` whose pixels have `sides`, or refuses it."""
    factors = [side / pixel_size for side in sides]
    is_huge = math.prod((*size, *factors)) > 2 * MAX_PIXELS
    if is_huge or min(factors) < _LEAST_STRETCH or max(factors) > MOST_STRETCH:
        raise BadFileError(
            f"{path} has pixels of {as_text(*sides)}, which cannot be brought to the network's "
            f"{as_text(pixel_size)}. If its size is wrong, correct it, or give `cosda predict` the "
            "right --pixel-size. If it is right, train on such images."
        )
    return tuple(1 if abs(factor - 1) < _SAME else factor for factor in factors)


def seen_size(image: AnyImage, scale: float, pixel_size: float) -> tuple[int, ...]:
    """Returns the width and height at which a network sees an image."""
    return scaled_size(image.size, scale, stretch_of(image, pixel_size))
