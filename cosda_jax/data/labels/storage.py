"""Says how a set's label pictures encode classes, and looks up each value's and colour's class."""

import functools
from typing import NamedTuple

import numpy as np

from cosda_jax.classes import CITYSCAPES_VOID_COLORS, IGNORE, LABEL_IDS, Classes, Color

INVALID = -1  # the class of a value or colour that has none


class Numbering(NamedTuple):
    """One public set's label ids, such as Cityscapes' 7 for road."""

    name: str  # for messages
    ids: tuple[int | None, ...]  # of each class, or None if the set lacks it
    highest: int  # the other ids up to this are void
    with_borrowed_colors: tuple[int, ...] = ()  # void ids that are drawn like a class
    has_instances: bool = False  # in the green and blue channels of a 16-bit label


# "polegroup" and "license plate" are void, yet drawn like poles and cars.
CITYSCAPES_NUMBERING = Numbering("cityscapes", LABEL_IDS, highest=34, with_borrowed_colors=(18, 34))


class Coding(NamedTuple):
    """What the user declares about labels: the classes file, the kind of set and --ignore-label."""

    classes: Classes
    numbering: Numbering | None = None  # None if the classes say what is stored
    ignored: tuple[int, ...] = ()


class PaletteEntry(NamedTuple):
    """A palette entry that a label file uses."""

    number: int
    color: Color
    where: str
    is_compact: bool  # its palette holds only what the file uses, as an optimiser leaves it


class Storage(NamedTuple):
    """What the label files themselves show about their encoding, decided once for a set."""

    # What some label has shown. "number", "grey" and "color" say that the class is in the stored
    # number, its palette entry's grey level, or its colour. The rest are `masks.kind_of`'s kinds,
    # "red", "alpha", "not alpha" and "blanks".
    signs: frozenset[str] = frozenset()
    channel: str = ""  # "red" or "alpha", if that alone holds the classes
    mask: str = ""  # "exact" or "smeared", if two classes are stored as dark and bright
    entries: tuple[PaletteEntry, ...] = ()  # which every palette must agree with
    used: frozenset[int] = frozenset()  # the numbers that were seen
    description: str = ""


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
