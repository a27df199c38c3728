"""Decodes one label picture to class indices, by the encoding that was decided for its set."""

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels import advice, masks, palettes
from cosda_jax.data.labels.lookup import INVALID, look_up_colors, value_table
from cosda_jax.data.labels.readings import readings_of, undo_scaling
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.data.labels.stored import StoredLabel, red_channel

_ROWS = 256


def decode(label: StoredLabel, coding: Coding, storage: Storage) -> np.ndarray:
    """Return uint8 class indices [H, W]. A label that contradicts `storage` is refused."""
    if label.blank is not None and label.blank.all():
        return np.full(label.blank.shape, IGNORE, np.uint8)
    label = _in_channel(label, storage)
    label = undo_scaling(label, coding)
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
    """MaskKind up the class of each pixel's colour. A colour that no class has is refused."""
    result = np.empty(label.values.shape[:2], np.uint8)
    for top in range(0, len(result), _ROWS):  # in strips, to spare memory
        colors = label.values[top : top + _ROWS]
        strip = look_up_colors(colors, coding.classes)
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
        return red_channel(label) or label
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
    if kind in (None, "ones") and value_table(coding)[label.used].min(initial=0) != INVALID:
        if IGNORE not in label.used:
            return None
    elif kind is None and (levels.is_lossy or IGNORE not in levels.used):
        return None
    if kind not in ("dark", "white", "ones", "exact") and (
        kind in (None, "void") or storage.mask == "exact"
    ):
        raise BadFileError(f"{label.where} {advice.for_mask(levels.used.tolist())}")
    lookup = np.full(2**16, 1 - bright, np.uint8)
    lookup[1 if kind == "ones" else masks.THRESHOLD :] = bright
    lookup[list(coding.ignored)] = IGNORE
    return lookup[levels.values]


def _from_numbers(label: StoredLabel, coding: Coding, storage: Storage) -> np.ndarray:
    form, readings = readings_of(label, coding)
    form = form or storage.form
    if form not in readings:
        form = next(iter(readings))
    if form == "number" and storage.entries:  # noqa: SIM102
        if fault := palettes.disagreement(storage.entries, palettes.used_entries(label)):
            raise BadFileError(fault)
    result = readings[form]
    if result.min() == INVALID:
        raise BadFileError(f"{label.where} {advice.for_values(label.used.tolist(), coding)}")
    lookup = np.zeros(label.used[-1] + 1, np.uint8)
    lookup[label.used] = result
    return lookup[label.values]
