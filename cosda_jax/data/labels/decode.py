"""Decodes one label picture to class indices, by the encoding that was decided for its set."""

from collections.abc import Iterable

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels import advice, masks
from cosda_jax.data.labels.storage import INVALID, Coding, PaletteEntry, Storage, StoredLabel
from cosda_jax.errors import some

_ROWS = 256
_DEEP_SCALE = 257  # takes 8-bit values to the whole 16-bit range


def decode(label: StoredLabel, coding: Coding, storage: Storage) -> np.ndarray:
    """Return uint8 class indices [H, W]. A label that contradicts `storage` is refused."""
    if label.blank is not None and label.blank.all():
        return np.full(label.blank.shape, IGNORE, np.uint8)
    label = undo_scaling(_in_channel(label, storage), coding)
    classes = _from_mask(label, coding, storage) if storage.mask else None
    if classes is None:
        if label.is_lossy:
            raise BadFileError(
                f"{label.where} is a JPEG or as lossy as one, which changes label values. "
                "Export the labels again from their source, as PNG."
            )
        is_color = label.values.ndim == 3
        classes = from_colors(label, coding) if is_color else _from_numbers(label, coding, storage)
    return classes if label.blank is None else np.where(label.blank, np.uint8(IGNORE), classes)


def from_colors(label: StoredLabel, coding: Coding) -> np.ndarray:
    """Look up the class of each pixel's colour. A colour that no class has is refused."""
    result = np.empty(label.values.shape[:2], np.uint8)
    for top in range(0, len(result), _ROWS):  # in strips, to spare memory
        colors = label.values[top : top + _ROWS]
        strip = coding.look_up_colors(colors)
        if strip.min() == INVALID:
            is_void = (colors == colors[..., :1]).all(-1) & np.isin(colors[..., 0], coding.ignored)
            strip[(strip == INVALID) & is_void] = IGNORE
        if strip.min() == INVALID:
            y, x = np.unravel_index(strip.argmin(), strip.shape)
            raise BadFileError(
                f"{label.where} has the colour {tuple(colors[y, x].tolist())} at x={x}, "
                f"y={top + y}, which no class has. Give each class its colour in --classes, and "
                "never smooth a label."
            )
        result[top : top + _ROWS] = strip
    return result


def _in_channel(label: StoredLabel, storage: Storage) -> StoredLabel:
    if storage.channel == "red":
        return label.red_channel() or label
    if storage.channel != "alpha":
        return label
    if label.alpha is None or (label.alpha.min() > 0 and np.ptp(label.values, axis=(0, 1)).any()):
        raise BadFileError(
            f"{label.where} has no mask in its alpha channel, where the set's other labels have "
            "theirs. Save all of them in one way."
        )
    return label.with_values(label.alpha)


def _from_mask(label: StoredLabel, coding: Coding, storage: Storage) -> np.ndarray | None:
    """Decode a binary mask, or return None if the label plainly holds class values."""
    levels, bright = masks.grey_levels(label), masks.bright_class(coding)
    if levels is None or bright is None:
        return None
    kind = masks.kind_of(levels, coding.ignored)
    if kind in (None, "ones") and coding.table[label.used].min(initial=0) != INVALID:
        if IGNORE not in label.used:
            return None
    elif kind is None and (levels.is_lossy or IGNORE not in levels.used):
        return None
    if kind in (None, "void") or (kind in ("smeared", "faint") and storage.mask == "exact"):
        raise BadFileError(
            f"{label.where} holds the values {some(levels.used.tolist(), 8)}, but the set's other "
            "labels are masks of 0 and 255 for the two classes. Save it like them."
        )
    lookup = np.full(2**16, 1 - bright, np.uint8)
    lookup[1 if kind == "ones" else masks.THRESHOLD :] = bright
    lookup[list(coding.ignored)] = IGNORE
    return lookup[levels.values]


def _from_numbers(label: StoredLabel, coding: Coding, storage: Storage) -> np.ndarray:
    form, readings = readings_of(label, coding)
    fitting = [form] if form else [own for own in readings if own in storage.signs]
    form = (*fitting, *readings)[0]
    if any((readings[own] != readings[form]).any() for own in fitting):
        raise BadFileError(
            f"{label.where} can be read by its {' or by its '.join(f'{own}s' for own in fitting)}, "
            "and the set has labels of both kinds. Save all of them in one way."
        )
    if form == "number" and (fault := disagreement(storage.entries, used_entries(label))):
        raise BadFileError(fault)
    result = readings[form]
    if result.min() == INVALID:
        raise BadFileError(f"{label.where} {advice.for_values(label.used.tolist(), coding)}")
    lookup = np.zeros(label.used[-1] + 1, np.uint8)
    lookup[label.used] = result
    return lookup[label.values]


def undo_scaling(label: StoredLabel, coding: Coding) -> StoredLabel:
    """Undo the scaling of 8-bit values to 16 bits, and drop SYNTHIA's instance channels."""
    values = label.values
    if values.itemsize == 1:
        return label
    if coding.table[values].min() == INVALID and not (values % _DEEP_SCALE).any():
        narrow = label.with_values((values // _DEEP_SCALE).astype(np.uint8))
        return narrow._replace(has_channels=label.has_channels)
    if values.ndim == 3 and coding.numbering and coding.numbering.has_instances:
        return label.with_values(values[..., 0])
    return label


def readings_of(label: StoredLabel, coding: Coding) -> tuple[str | None, dict[str, np.ndarray]]:
    """Return the encoding that this label proves, or None, and every possible reading.

    The readings map an encoding to the class of each value in `label.used`, likeliest first.
    """
    table, palette, used, colors = coding.table, label.palette, label.used, label.colors
    by_number, by_grey = table[used], table[colors[:, 0]]
    by_color = coding.look_up_colors(colors)
    readings = {"number": by_number}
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


def used_entries(label: StoredLabel) -> tuple[PaletteEntry, ...]:
    """Return the palette entries that a label uses, if their colours are distinct."""
    if label.palette is None or len(np.unique(label.colors, axis=0)) < len(label.used):
        return ()
    # A lone entry of a palette that draws everything alike says nothing either.
    if len(label.palette) > 2 and not np.ptp(label.palette, axis=0).any() and label.used[0]:
        return ()
    pairs = zip(label.used.tolist(), map(tuple, label.colors.tolist()), strict=True)
    return tuple(PaletteEntry(*pair, label.where, label.is_compact) for pair in pairs)


def disagreement(known: Iterable[PaletteEntry], own: tuple[PaletteEntry, ...]) -> str:
    """Explain how one label's palette entries conflict with the `known` ones, or return "".

    Two tools may draw the same indices in different colours. Only signs of renumbering count as a
    conflict.
    """
    numbers, colors = {entry.number: entry for entry in own}, {entry.color: entry for entry in own}
    for other in known:
        if (same := colors.get(other.color)) and same.number != other.number:
            conflicts = same.is_compact or other.is_compact or any(other.color)
        elif (same := numbers.get(other.number)) and same.color != other.color:
            conflicts = same.is_compact and other.is_compact
        else:
            continue
        if conflicts:
            return (
                f"The palettes disagree: the index {same.number} is {same.color} in {same.where}, "
                f"but {other.number} is {other.color} in {other.where}. {advice.BY_COLORS}"
            )
    return ""
