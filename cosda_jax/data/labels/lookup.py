"""Looks up the class of each stored pixel value and colour."""

import functools

import numpy as np

from cosda_jax.classes import CITYSCAPES_VOID_COLORS, IGNORE, Classes
from cosda_jax.data.labels.storage import Coding

INVALID = -1


@functools.cache
def value_table(coding: Coding) -> np.ndarray:
    """Return the class of every 16-bit value: an index, IGNORE or INVALID."""
    table = np.full(2**16, INVALID, np.int16)
    if coding.numbering is None:
        table[IGNORE] = IGNORE
        for first, last, index in coding.classes.ranges:
            table[first : last + 1] = index
        classes = coding.classes.class_of_value
    else:
        stored_ids = coding.numbering.ids
        table[: coding.numbering.highest + 1] = IGNORE
        classes = {stored: index for index, stored in enumerate(stored_ids) if stored is not None}
    table[list(classes)] = list(classes.values())
    table[list(coding.ignored)] = IGNORE
    return table


def look_up_colors(colors: np.ndarray, classes: Classes) -> np.ndarray:
    """Return the class of each colour in [..., 3]: an index, IGNORE or INVALID."""

    def packed(rgb: np.ndarray) -> np.ndarray:
        red, green, blue = np.moveaxis(rgb.astype(np.int64), -1, 0)
        return red << 32 | green << 16 | blue

    void = ((0, 0, 0), *(CITYSCAPES_VOID_COLORS if classes.is_cityscapes else ()))
    known = dict.fromkeys(void, IGNORE) | classes.class_of_color
    keys = packed(np.array(sorted(known)))
    indices = np.array([known[color] for color in sorted(known)], np.int16)
    wanted = packed(colors)
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, indices[places], INVALID)
