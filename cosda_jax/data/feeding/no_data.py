"""Finds the pixels of an image that show nothing: declared no-data, and large constant borders."""

from typing import NamedTuple

import numpy as np
import scipy
from PIL import Image

from cosda_jax.classes import IGNORE
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.pictures.pixels import AnyImage, resize_label, scaled_size
from cosda_jax.data.sets.dataset import Dataset, Example

_SIDE = 192  # at most, of the grid on which borders are looked for
_TOLERANCE, _BLACK = 4, 12  # grey levels, since JPEG leaves a flat area a little uneven
_SMALLEST_BORDER = 0.03  # of the image
# In cells of the grid: how far JPEG's ripples reach, and what counts as a regular edge.
_RIPPLES, _UNEVENNESS, _SHORTEST_SIDE = 8, 3, 12


class _Limits(NamedTuple):
    """What a flat area must be like to count as a border. All are shares."""

    largest: float  # of the image
    solid: float  # of its convex hull, that the picture fills
    regular: float  # of the edge, that is straight or round


# Mosaics and endoscopes leave black steps and captions, but a white area is more often the sky.
_IN_BLACK, _IN_COLOR = _Limits(0.8, 0.8, 0.7), _Limits(0.5, 0.95, 0.95)


def no_data_mask(image: AnyImage, gaps: np.ndarray | None = None) -> np.ndarray | None:
    """Returns bool [H, W] of the no-data pixels, or None if there are none.

    They are the `gaps` that the file declares, and any constant border. A border has one colour,
    reaches a corner, has straight or round edges, and leaves one solid picture. So neither a shadow
    nor the black ground between scattered cells is a border.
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


def constant_border(image: AnyImage) -> np.ndarray | None:
    """Returns an image's constant border as bool on a coarse grid, or None if it has none."""
    small = scaled_size(image.size, min(_SIDE / max(image.size), 1))
    pixels = np.asarray(image.resize((small[0], small[1]), Image.Resampling.NEAREST), np.int16)
    corners = [0, 0, -1, -1], [0, -1, 0, -1]
    planes = np.moveaxis(pixels, -1, 0).copy()  # NumPy is slow to reduce a short last axis
    for color in np.unique(pixels[corners], axis=0):
        distance = np.abs(planes - color[:, None, None]).max(0)
        is_flat = distance <= _TOLERANCE
        if is_flat.mean() < _SMALLEST_BORDER:
            continue
        regions, _ = scipy.ndimage.label(is_flat)
        border = is_flat & np.isin(regions, regions[corners])
        limits = _IN_BLACK if color.max() <= _BLACK else _IN_COLOR
        if _SMALLEST_BORDER <= border.mean() <= limits.largest and _frames_a_picture(
            _with_ripples(border, distance), limits
        ):
            # Resizing and compression smear the edge into the picture.
            return scipy.ndimage.binary_dilation(border, iterations=2)
    return None


def _with_ripples(border: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Grows a border over the ripples that JPEG leaves beside an edge, which would look ragged."""
    edge = scipy.ndimage.binary_dilation(border) & ~border
    contrast = np.median(scipy.ndimage.maximum_filter(distance, 2 * _RIPPLES + 1)[edge])
    is_faint = distance <= max(contrast / 3, _TOLERANCE)
    return scipy.ndimage.binary_dilation(border, iterations=_RIPPLES, mask=is_faint)


def _frames_a_picture(border: np.ndarray, limits: _Limits) -> bool:
    """Tells whether what the border leaves is one solid part with a regular edge.

    An edge is regular where it follows the part's convex hull, or a row or a column for long.
    """
    parts, _ = scipy.ndimage.label(~border)
    largest = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    rim = np.argwhere(largest & ~scipy.ndimage.binary_erosion(largest))
    # The moved copies give even a line of pixels an area.
    hull = scipy.spatial.ConvexHull(np.concatenate([rim, *(rim + step for step in np.eye(2) / 2)]))
    solid = min(largest.sum() / hull.volume, 1) * largest.sum() / np.sum(~border)
    if solid < limits.solid:
        return False
    whole = scipy.ndimage.binary_fill_holes(largest)
    edge = whole & ~scipy.ndimage.binary_erosion(whole, border_value=1)
    depth = -(np.argwhere(edge) @ hull.equations[:, :2].T + hull.equations[:, 2]).max(1)
    line = np.ones((1, _SHORTEST_SIDE))
    is_level = scipy.ndimage.binary_opening(edge, line) | scipy.ndimage.binary_opening(edge, line.T)
    return np.mean((depth <= _UNEVENNESS) | is_level[edge]) >= limits.regular
