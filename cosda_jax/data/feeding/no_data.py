"""Finds the pixels of an image that show nothing: declared no-data, and large constant borders."""

import numpy as np
import scipy.ndimage
import scipy.spatial
from PIL import Image

from cosda_jax.classes import IGNORE
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.pictures.pixels import resize_label, scaled_size
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import Example

_SIDE = 192  # at most, of the grid on which borders are looked for
_TOLERANCE, _BLACK = 4, 12  # grey levels, since JPEG leaves a flat area a little uneven
_SMALLEST_BORDER, _SMALLEST_PICTURE = 0.03, 0.2  # shares of the image
# How much of its convex hull the picture must fill. Mosaics leave black steps, but a ragged white
# area is more likely the sky.
_SOLID_IN_BLACK, _SOLID_IN_COLOR = 0.8, 0.95


def no_data_mask(image: Image.Image, gaps: np.ndarray | None = None) -> np.ndarray | None:
    """Returns bool [H, W] of the no-data pixels, or None if there are none.

    They are the `gaps` that the file declares, and any constant border. A border has one colour,
    reaches a corner, and leaves one solid picture. So the black ground between scattered cells is
    no border.
    """
    if (border := constant_border(image)) is not None:
        border = resize_label(border, image.size)
        return border if gaps is None else border | gaps
    return gaps if gaps is not None and gaps.any() else None


def read_unlabelled(dataset: Dataset, index: int) -> Example:
    """Reads an image with a label that is void on no-data and 0 elsewhere; None without no-data."""
    sample = dataset.samples[index]
    photo = read_photo(sample.image, dataset.contrast, dataset.bands)
    mask = no_data_mask(photo.image, photo.gaps)
    return Example(
        sample.name, photo.image, None if mask is None else mask * np.uint8(IGNORE), photo.notice
    )


def constant_border(image: Image.Image) -> np.ndarray | None:
    """Returns an image's constant border as bool on a coarse grid, or None if it has none."""
    small = scaled_size(image.size, min(_SIDE / max(image.size), 1))
    pixels = np.asarray(image.resize((small[0], small[1]), Image.Resampling.NEAREST), np.int16)
    corners = [0, 0, -1, -1], [0, -1, 0, -1]
    planes = np.moveaxis(pixels, -1, 0).copy()  # NumPy is slow to reduce a short last axis
    for color in np.unique(pixels[corners], axis=0):
        is_flat = (np.abs(planes - color[:, None, None]) <= _TOLERANCE).all(0)
        if is_flat.mean() < _SMALLEST_BORDER:
            continue
        regions, _ = scipy.ndimage.label(is_flat)
        border = is_flat & np.isin(regions, regions[corners])
        least = _SOLID_IN_BLACK if color.max() <= _BLACK else _SOLID_IN_COLOR
        if (
            _SMALLEST_BORDER <= border.mean() <= 1 - _SMALLEST_PICTURE
            and _solidity(~border) >= least
        ):
            # Resizing and compression smear the edge into the picture.
            return scipy.ndimage.binary_dilation(border, iterations=2)
    return None


def _solidity(picture: np.ndarray) -> float:
    """Measures how much of its convex hull the largest part fills, times that part's share."""
    parts, _ = scipy.ndimage.label(picture)
    largest = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    rim = np.argwhere(largest & ~scipy.ndimage.binary_erosion(largest))
    # The moved copies give even a line of pixels an area.
    hull = scipy.spatial.ConvexHull(np.concatenate([rim, *(rim + step for step in np.eye(2) / 2)]))
    return min(largest.sum() / hull.volume, 1) * largest.sum() / picture.sum()
