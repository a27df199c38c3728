"""Parts round objects that touch, by a watershed on each pixel's distance from the edge."""

from collections.abc import Sequence

import numpy as np
import scipy  # which loads each part only when it is used

from cosda_jax.errors import CosdaError
from cosda_jax.outputs import objects

MOST_VOXELS = 2**27  # of a volume, which is held whole
_LARGEST_BOX = 2**25  # pixels around one object, which take about 100 bytes each
# A bulge is an object if its neck is at most this share as wide. Both widths first get a margin in
# pixels, so that the steps of a small object's edge do not count.
_NECK, _MARGIN = 0.97, 10.0
# A bulge is only a ragged edge if its radius is under so many pixels, and this share of the widest.
_LEAST_RADIUS, _LEAST_SHARE = 4.0, 0.65


def split_objects(
    labels: np.ndarray, index: int, background: int | None, spacing: Sequence[float] = ()
) -> tuple[np.ndarray, int]:
    """Numbers a class's objects in [H, W] or [Z, H, W] from 1, with touching ones parted.

    `spacing` is the length of a step along each axis. Returns the numbers and their count.
    """
    numbers, count = objects.numbered(labels == index)
    steps = np.divide(spacing, min(spacing)) if len(spacing) else np.ones(labels.ndim)
    for number, box in enumerate(scipy.ndimage.find_objects(numbers), 1):
        if numbers[box].size > _LARGEST_BOX:
            raise CosdaError(
                f"An object spans over {_LARGEST_BOX:,} pixels, which is too large to split. "
                "Leave out --split-touching."
            )
        own = numbers[box] == number
        # What an object encloses, as a cell does its nucleus, leaves it as round as it was.
        solid = own | scipy.ndimage.binary_fill_holes(own) & (labels[box] != background)
        parts = _parts(solid, steps)[own]
        found, parts = np.unique(parts, return_inverse=True)
        numbers[box][own] = np.where(parts, count + parts, number)
        count += len(found) - 1
    return numbers, count


def _parts(mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    from skimage import morphology, segmentation  # slow to import

    inside, near = (slice(1, -1),) * mask.ndim, np.ones((3,) * mask.ndim, bool)
    distance = scipy.ndimage.distance_transform_edt(padded := np.pad(mask, 1), steps)
    distance = scipy.ndimage.gaussian_filter(distance, 1 / steps, mode="constant")
    width = distance + _MARGIN
    # Lowering each peak to its share, and filling up to the widths, joins those without a neck.
    levelled = morphology.reconstruction(_NECK * width, width, footprint=near)
    is_wide = levelled / _NECK - _MARGIN >= min(_LEAST_RADIUS, _LEAST_SHARE * distance.max())
    markers, count = objects.numbered(morphology.local_maxima(levelled, near) & is_wide & padded)
    if count < 2:
        return mask
    return segmentation.watershed(-distance, markers, near, mask=padded)[inside]
