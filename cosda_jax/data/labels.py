"""From a label's stored values or colours to class indices, with 255 for void."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.data.classes import CITYSCAPES_VOID_COLORS, IGNORE, LABEL_IDS, SYNTHIA_IDS, Classes
from cosda_jax.data.pictures import StoredLabel
from cosda_jax.data.samples import BadFileError
from cosda_jax.errors import some

# What holds the class: the stored number, its palette entry's grey level, or its colour.
Form = Literal["number", "grey", "color"] | None

_INVALID = -1
_NUMBERINGS = {"cityscapes": (LABEL_IDS, 34), "synthia": (SYNTHIA_IDS, 22)}
# "polegroup" and "license plate" are void, yet drawn like poles and cars.
_IDS_WITH_BORROWED_COLORS = (18, 34)
_DEEP_SCALE = 257  # takes 8-bit values to the whole 16-bit range

TRAIN_IDS_MEND = (
    "If these are train ids and not label ids, name the files *_labelTrainIds.png, or give the "
    "set as folder:PATH."
)


class Coding(NamedTuple):
    classes: Classes
    numbering: str
    ignored: tuple[int, ...]


class Decoded(NamedTuple):
    classes: np.ndarray
    form: Form  # None if this file alone does not show it
    could_be_train_ids: bool = False


def decode(
    label: StoredLabel, where: str, coding: Coding, form_of_set: Callable[[], Form]
) -> Decoded:
    """`form_of_set` is asked only if the file can be read in two ways, as an all-black one can."""
    values, table = label.values, _value_table(coding)
    if values.dtype.itemsize > 1 and table[values].min() == _INVALID:
        values = values if (values % _DEEP_SCALE).any() else values // _DEEP_SCALE
    if values.ndim == 3:
        has_instances = coding.numbering == "synthia" and values.dtype.itemsize > 1
        if not has_instances and (values != values[..., :1]).any():
            return Decoded(_from_colors(values, where, coding), "color")
        values = values[..., 0]

    used = _used_values(values)
    form, readings = _readings(label, used, coding)
    chosen = form or form_of_set()
    result = readings.get(chosen, next(iter(readings.values())))
    if result.min() == _INVALID:
        raise BadFileError(f"{where} {_explain(used[result == _INVALID].tolist(), coding)}")
    lookup = np.zeros(used[-1] + 1, np.uint8)
    lookup[used] = result
    is_low = np.setdiff1d(used, coding.ignored).max(initial=0) <= len(coding.classes)
    return Decoded(lookup.take(values), form, coding.numbering == "cityscapes" and is_low)


def _used_values(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        return np.flatnonzero(Image.fromarray(values).histogram())  # far faster than NumPy
    return np.flatnonzero(np.bincount(values.ravel()))


def _readings(
    label: StoredLabel, used: np.ndarray, coding: Coding
) -> tuple[Form, dict[Form, np.ndarray]]:
    """The form, if this file shows it, and the classes of `used` in each form, likeliest first."""
    table, palette = _value_table(coding), label.palette
    colors = np.tile(used[:, None], 3) if palette is None else palette.take(used, 0, mode="clip")
    by_number, by_grey = table[used], table[colors[:, 0]]
    by_color = _look_up_colors(colors, coding.classes)
    readings: dict[Form, np.ndarray] = {"number": by_number}
    # A lone grey channel is colour only where white is a class, as in black and white masks.
    may_be_color = (
        palette is not None or label.values.ndim == 3 or (255,) * 3 in coding.classes.colors
    )
    if may_be_color and by_color.min() != _INVALID:
        readings["color"] = by_color
    if palette is not None and (colors == colors[:, :1]).all() and by_grey.min() != _INVALID:
        readings["grey"] = by_grey
        # Nobody draws with near-black, so such greys are the values themselves.
        if (colors % 255).any():
            return "grey", readings

    if "color" in readings and (by_color != IGNORE).any():
        borrowed = _IDS_WITH_BORROWED_COLORS if coding.numbering == "cityscapes" else ()
        differs = (by_color != by_number) & ~np.isin(used, (*coding.ignored, *borrowed))
        if palette is not None:
            # A PNG optimiser renumbers the palette, and drops the entries that are not used.
            telling = differs if len(palette) == len(used) else differs & (by_color != IGNORE)
            return "color" if telling.any() else "number", readings
        if by_number.min() == _INVALID:
            return "color", readings
        return None, {"color": by_color, "number": by_number}
    return "number" if len(readings) == 1 else None, readings


@functools.cache
def _value_table(coding: Coding) -> np.ndarray:
    table = np.full(2**16, _INVALID, np.int16)
    if coding.numbering == "train":
        table[: len(coding.classes)] = range(len(coding.classes))
        table[IGNORE] = IGNORE
    else:
        stored_ids, highest = _NUMBERINGS[coding.numbering]
        table[: highest + 1] = IGNORE
        for index, stored in enumerate(stored_ids):
            if stored is not None:
                table[stored] = index
    table[list(coding.ignored)] = IGNORE
    return table


def _look_up_colors(colors: np.ndarray, classes: Classes) -> np.ndarray:
    def packed(rgb: np.ndarray) -> np.ndarray:
        red, green, blue = np.moveaxis(rgb.astype(np.int64), -1, 0)
        return red << 32 | green << 16 | blue

    void = ((0, 0, 0), *(CITYSCAPES_VOID_COLORS if classes.is_cityscapes else ()))
    known = dict.fromkeys(void, IGNORE) | {color: i for i, color in enumerate(classes.colors)}
    keys = packed(np.array(sorted(known)))
    indices = np.array([known[color] for color in sorted(known)], np.int16)
    wanted = packed(colors)
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, indices[places], _INVALID)


def _from_colors(colors: np.ndarray, where: str, coding: Coding) -> np.ndarray:
    result = _look_up_colors(colors, coding.classes)
    grey = (colors == colors[..., :1]).all(-1)
    result[(result == _INVALID) & grey & np.isin(colors[..., 0], coding.ignored)] = IGNORE
    if result.min() == _INVALID:
        y, x = np.unravel_index(result.argmin(), result.shape)
        raise BadFileError(
            f"{where} has the colour {tuple(colors[y, x].tolist())} at x={x}, y={y}, which no "
            "class has. Give each class its colour in --classes, and never smooth a label."
        )
    return result.astype(np.uint8)


def _explain(wrong: list[int], coding: Coding) -> str:
    classes, numbering, _ = coding
    void_mend = f"If {wrong[0]} means void, pass --ignore-label {wrong[0]}."
    if numbering != "train":
        # Ignoring 255 would let train ids pass as label ids, so that is not offered.
        mend = TRAIN_IDS_MEND if IGNORE in wrong else f"Check the data set's kind. {void_mend}"
        return (
            f"holds the value {some(wrong)}, but {numbering} label ids run from 0 to "
            f"{_NUMBERINGS[numbering][1]}. {mend}"
        )
    mend = "Otherwise check --classes."
    if classes.is_cityscapes and wrong[-1] <= _NUMBERINGS["cityscapes"][1]:
        mend = "These may be Cityscapes label ids where train ids are expected; check the kind."
    return (
        f"holds the value {some(wrong)}, outside the classes 0 to {len(classes) - 1} "
        f"(255 is ignored). {void_mend} {mend}"
    )
