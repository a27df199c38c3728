"""Finds objects in a map of classes, removes the smallest, and parts round ones that touch.

An object is a connected region of one class. Pixels that touch at a side or at a corner are
connected. Void pixels belong to no object.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # which loads each part only when it is used

from cosda_jax.classes import IGNORE
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.errors import CosdaError

MOST_VOXELS = 2**30  # of a volume whose specks are removed, which take about 12 bytes each
_CHUNK = 2**24  # numbers that are counted at once, since counting widens them to 8 bytes
MOST_SPLIT_VOXELS = 2**27  # of a volume that is split, and so held whole
_LARGEST_BOX = 2**25  # pixels around one object, which take about 100 bytes each
# A bulge is an object if its neck is at most this share as wide. Both widths first get a margin in
# pixels, so that the steps of a small object's edge do not count.
_NECK, _MARGIN = 0.97, 10.0
# A bulge is only a ragged edge if its radius is under so many pixels, and this share of the widest.
_LEAST_RADIUS, _LEAST_SHARE = 4.0, 0.65


def classes_in(labels: np.ndarray) -> list[int]:
    """Lists the classes that have pixels in `labels`, which is [H, W] or [Z, H, W]."""
    return np.flatnonzero(_pixels_by_class(labels)).tolist()


def numbered(mask: np.ndarray) -> tuple[np.ndarray, int]:
    """Numbers a mask's objects from 1, in 2-D or 3-D, and returns the numbers and their count."""
    return scipy.ndimage.label(mask, np.ones((3,) * mask.ndim, bool))


def objects_in(numbers: np.ndarray) -> Iterator[tuple[np.ndarray, int, int]]:
    """Yields each numbered object's own mask, cropped to its box, with the box's left and top."""
    for number, (rows, columns) in enumerate(scipy.ndimage.find_objects(numbers), 1):
        yield numbers[rows, columns] == number, columns.start, rows.start


def without_specks(labels: np.ndarray, min_area: int, background: int | None) -> np.ndarray:
    """Gives each object of fewer than `min_area` pixels or voxels the class most around it.

    Specks that touch are replaced as one, so that no new speck arises. One that touches no larger
    object becomes `background`, or the commonest class if there is no background.
    """
    specks = np.zeros(labels.shape, bool)
    for index in classes_in(labels):
        numbers, count = numbered(mask := labels == index)
        chunks = np.array_split(numbers.ravel(), 1 + numbers.size // _CHUNK)
        is_small = np.sum([np.bincount(own, minlength=count + 1) for own in chunks], 0) < min_area
        specks |= mask & is_small[numbers]
    if not specks.any():
        return labels
    numbers, count = numbered(specks)
    kept = np.pad(np.where(specks, np.uint8(IGNORE), labels), 1, constant_values=IGNORE)
    places = np.nonzero(specks)
    own = numbers[places].astype(np.int64)
    contacts = []
    for steps in itertools.product(range(3), repeat=labels.ndim):
        beside = kept[tuple(map(np.add, places, steps))]
        contacts.append((own << 8 | beside)[beside != IGNORE])
    pairs, votes = np.unique(np.concatenate(contacts), return_counts=True)
    pairs = pairs[np.argsort(-votes, stable=True)]
    touching, winners = np.unique(pairs >> 8, return_index=True)
    fallback = _pixels_by_class(labels).argmax() if background is None else background
    replacements = np.full(count + 1, fallback, np.uint8)
    replacements[touching] = pairs[winners] & 0xFF
    cleaned = labels.copy()
    cleaned[places] = replacements[own]
    return cleaned


def _pixels_by_class(labels: np.ndarray) -> np.ndarray:
    return count_values(labels.reshape(-1, labels.shape[-1]))[:IGNORE]


def split_objects(
    labels: np.ndarray, index: int, background: int | None, spacing: Sequence[float] = ()
) -> tuple[np.ndarray, int]:
    """Numbers a class's objects in [H, W] or [Z, H, W] from 1, with touching ones parted.

    They are parted by a watershed on each pixel's distance from the edge. `spacing` is the length
    of a step along each axis. Returns the numbers and their count.
    """
    numbers, count = numbered(labels == index)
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
    markers, count = numbered(morphology.local_maxima(levelled, near) & is_wide & padded)
    if count < 2:
        return mask
    return segmentation.watershed(-distance, markers, near, mask=padded)[inside]
