"""Lists the ways in which a one-channel label can be read: by number, grey level or colour."""

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.labels.lookup import INVALID, look_up_colors, value_table
from cosda_jax.data.labels.storage import Coding, Encoding
from cosda_jax.data.labels.stored import StoredLabel

_DEEP_SCALE = 257  # takes 8-bit values to the whole 16-bit range


def undo_scaling(label: StoredLabel, coding: Coding) -> StoredLabel:
    """Undo the scaling of 8-bit values to 16 bits, and drop SYNTHIA's instance channels."""
    values = label.values
    if values.itemsize == 1:
        return label
    if value_table(coding)[values].min() == INVALID and not (values % _DEEP_SCALE).any():
        narrow = label.with_values((values // _DEEP_SCALE).astype(np.uint8))
        return narrow._replace(has_channels=label.has_channels)
    if values.ndim == 3 and coding.numbering and coding.numbering.has_instances:
        return label.with_values(values[..., 0])
    return label


def readings_of(label: StoredLabel, coding: Coding) -> tuple[Encoding, dict[Encoding, np.ndarray]]:
    """Return the encoding that this label proves, or None, and every possible reading.

    The readings map an encoding to the class of each value in `label.used`, likeliest first.
    """
    table, palette, used, colors = value_table(coding), label.palette, label.used, label.colors
    by_number, by_grey = table[used], table[colors[:, 0]]
    by_color = look_up_colors(colors, coding.classes)
    readings: dict[Encoding, np.ndarray] = {"number": by_number}
    if _may_be_color(label, coding) and by_color.min() != INVALID:
        readings["color"] = by_color
    if palette is not None and _is_grey(palette) and by_grey.min() != INVALID:
        readings["grey"] = by_grey
        # Nobody draws with near-black, so such greys are values, unless a class has that colour.
        are_values = (colors % 255).any() or (coding.classes.values and label.is_compact)
        if are_values and (by_color == by_grey).all() | ("color" not in readings):
            return "grey", readings
        if are_values:
            return None, {"color": by_color, "grey": by_grey}

    if "color" in readings and (by_color != IGNORE).any():
        borrowed = coding.numbering.with_borrowed_colors if coding.numbering else ()
        differs = (by_color != by_number) & ~np.isin(used, (*coding.ignored, *borrowed))
        if palette is not None:
            # A PNG optimiser renumbers the palette, and drops the entries that are not used.
            telling = differs if len(palette) == len(used) else differs & (by_color != IGNORE)
            return "color" if telling.any() else "number", readings
        if by_number.min() == INVALID:
            return "color", readings
        return None, {"color": by_color, "number": by_number}
    return "number" if len(readings) == 1 else None, readings


def _may_be_color(label: StoredLabel, coding: Coding) -> bool:
    """Tell whether the label may hold colours. Plain grey may if a class is white or all grey."""
    colors = coding.classes.colors
    are_greys = bool(colors) and _is_grey(np.array(colors))
    return label.palette is not None or label.has_channels or (255,) * 3 in colors or are_greys


def _is_grey(colors: np.ndarray) -> bool:
    return bool((colors == colors[:, :1]).all())
