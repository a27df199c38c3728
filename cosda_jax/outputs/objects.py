"""Finds objects in a map of classes. An object is a connected region of one class.

Pixels that touch at a side or at a corner are connected. Void pixels belong to no object.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy  # which loads each part only when it is used

from cosda_jax.classes import IGNORE
from cosda_jax.data.pictures.pixels import count_values

MOST_VOXELS = 2**30  # of a volume whose specks are removed, which take about 12 bytes each
_CHUNK = 2**24  # numbers that are counted at once, since counting widens them to 8 bytes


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
