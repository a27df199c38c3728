"""Detects label palettes that were renumbered file by file, so that an index means nothing."""

from collections.abc import Iterable

import numpy as np

from cosda_jax.data.labels.storage import PaletteEntry
from cosda_jax.data.labels.stored import StoredLabel

_MEND = (
    "Give each class its colour in --classes, as in `road #804080`, so that colours decide and "
    "not indices."
)


def used_entries(label: StoredLabel) -> list[PaletteEntry]:
    """Return the palette entries that a label uses, if their colours are distinct."""
    if label.palette is None or len(np.unique(label.colors, axis=0)) < len(label.used):
        return []
    # A lone entry of a palette that draws everything alike says nothing either.
    if len(label.palette) > 2 and not np.ptp(label.palette, axis=0).any() and label.used[0]:
        return []
    pairs = zip(label.used.tolist(), map(tuple, label.colors.tolist()), strict=True)
    return [PaletteEntry(number, color, label.where, label.is_compact) for number, color in pairs]


def disagreement(known: Iterable[PaletteEntry], own: list[PaletteEntry]) -> str:
    """Explain how one label's palette entries conflict with the `known` ones, or return "".

    Two tools may draw the same indices in different colours. Only signs of renumbering count as a
    conflict.
    """
    numbers, colors = {s.number: s for s in own}, {s.color: s for s in own}
    for other in known:
        if (same := colors.get(other.color)) and same.number != other.number:
            if same.is_compact or other.is_compact or any(other.color):
                return (
                    f"The palettes disagree: the colour {same.color} has the index {same.number} "
                    f"in {same.where}, but {other.number} in {other.where}. {_MEND}"
                )
        elif (same := numbers.get(other.number)) and same.color != other.color:  # noqa: SIM102
            if same.is_compact and other.is_compact:
                return (
                    f"The palettes disagree: the index {same.number} is {same.color} in "
                    f"{same.where}, but {other.color} in {other.where}. {_MEND}"
                )
    return ""
