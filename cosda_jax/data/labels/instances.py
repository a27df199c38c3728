"""Tells instance labels, which number each object, from labels with unnamed classes."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from cosda_jax.class_files.rows import HIGHEST_VALUE
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.data.labels.stored import StoredLabel

_FEWEST_OBJECTS = 5  # in the fullest label; a few ids may as well be organs
_WHOLE_SHARE = 0.9  # an object may be cut in two by another


def as_ids(labels: Iterable[StoredLabel], coding: Coding, storage: Storage) -> Coding | None:
    """Return a coding that maps every id to the foreground, or None if these are not ids.

    They are ids if every label counts from 1 without a gap, and nearly every number is one
    connected component.
    """
    classes, seen = coding.classes, storage.used - {0, *coding.ignored}
    is_declared = classes.values or classes.colors or coding.numbering or storage.mask
    if is_declared or len(classes) != 2 or classes.background != 0 or len(seen) < _FEWEST_OBJECTS:
        return None
    from scipy import ndimage  # slow to import, and seldom needed

    are_whole, most = [], 0
    for label in labels:
        ids = np.setdiff1d(label.used, (0, *coding.ignored))
        if label.is_lossy or label.values.ndim == 3 or ids.max(initial=0) != len(ids):
            return None
        most = max(most, len(ids))
        for number, window in enumerate(ndimage.find_objects(label.values, len(ids)), 1):
            if window and number not in coding.ignored:
                pieces = ndimage.label(label.values[window] == number, np.ones((3, 3)))[1]
                are_whole.append(pieces == 1)
    if most < _FEWEST_OBJECTS or np.mean(are_whole) < _WHOLE_SHARE:
        return None
    values, ranges = ((0, 0), (1, 1)), ((1, HIGHEST_VALUE, 1),)
    return coding._replace(classes=dataclasses.replace(classes, values=values, ranges=ranges))
