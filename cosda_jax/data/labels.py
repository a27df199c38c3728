"""From a label's stored values or colours to class indices, with 255 for void."""

import functools

import numpy as np

from cosda_jax.data.classes import (
    CITYSCAPES_VOID_COLORS,
    IGNORE,
    LABEL_IDS,
    SYNTHIA_IDS,
    Classes,
)
from cosda_jax.data.pictures import StoredLabel
from cosda_jax.data.samples import BadFileError
from cosda_jax.errors import some

_INVALID = -1
_WHITE = (255, 255, 255)
_NUMBERINGS = {"cityscapes": (LABEL_IDS, 34), "synthia": (SYNTHIA_IDS, 22)}
# "polegroup" and "license plate" are void, yet drawn like poles and cars.
_IDS_WITH_BORROWED_COLORS = (18, 34)
_DEEP_SCALE = 257  # takes 8-bit values to the whole 16-bit range

TRAIN_IDS_MEND = (
    "If these are train ids and not label ids, name the files *_labelTrainIds.png, or give the "
    "set as folder:PATH."
)


def to_classes(
    label: StoredLabel, where: str, classes: Classes, numbering: str, ignored: tuple[int, ...]
) -> np.ndarray:
    values = label.values
    table = _value_table(numbering, len(classes), ignored)
    if values.dtype.itemsize > 1 and values.max() > 255 and not (values % _DEEP_SCALE).any():
        stretched = table[values] == _INVALID
        values = values // _DEEP_SCALE if stretched.any() else values
    if values.ndim == 3:
        if numbering == "synthia" and values.dtype.itemsize > 1:
            values = values[..., 0]  # the other channels number the instances
        elif (values == values[..., :1]).all() and not _has_class_colors(values, classes):
            values = values[..., 0]
        else:
            return _from_colors(values, where, classes, ignored)
    elif label.palette is not None:
        table = _palette_table(values, label.palette, table, classes, numbering, ignored)
    elif _WHITE in classes.colors and _has_class_colors(np.dstack([values] * 3), classes):
        # A black and white mask, in which 255 is a class and not void.
        return _from_colors(np.dstack([values] * 3), where, classes, ignored)
    result = table.take(values)
    if result.min() == _INVALID:
        wrong = np.unique(values[result == _INVALID]).tolist()
        raise BadFileError(f"{where} {_explain(wrong, classes, numbering)}")
    return result.astype(np.uint8)


@functools.cache
def _value_table(numbering: str, num_classes: int, ignored: tuple[int, ...]) -> np.ndarray:
    table = np.full(2**16, _INVALID, np.int16)
    if numbering == "train":
        table[:num_classes] = range(num_classes)
        table[IGNORE] = IGNORE
    else:
        stored_ids, highest = _NUMBERINGS[numbering]
        table[: highest + 1] = IGNORE
        for index, stored in enumerate(stored_ids):
            if stored is not None:
                table[stored] = index
    table[list(ignored)] = IGNORE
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


def _has_class_colors(colors: np.ndarray, classes: Classes) -> bool:
    found = _look_up_colors(colors, classes)
    return bool(found.min() != _INVALID and (found != IGNORE).any())


def _from_colors(
    colors: np.ndarray, where: str, classes: Classes, ignored: tuple[int, ...]
) -> np.ndarray:
    result = _look_up_colors(colors, classes)
    grey = (colors == colors[..., :1]).all(-1)
    result[(result == _INVALID) & grey & np.isin(colors[..., 0], ignored)] = IGNORE
    if result.min() == _INVALID:
        y, x = np.unravel_index(result.argmin(), result.shape)
        raise BadFileError(
            f"{where} has the colour {tuple(colors[y, x].tolist())} at x={x}, y={y}, which no "
            "class has. Give each class its colour in --classes, and never smooth a label."
        )
    return result.astype(np.uint8)


def _palette_table(
    indices: np.ndarray,
    palette: np.ndarray,
    table: np.ndarray,
    classes: Classes,
    numbering: str,
    ignored: tuple[int, ...],
) -> np.ndarray:
    """Indices are the values, unless the palette shows that a PNG optimiser renumbered them."""
    used = np.flatnonzero(np.bincount(indices.ravel()))
    colors = palette[used]
    if _has_class_colors(colors, classes):
        by_color = _look_up_colors(palette, classes)
        excused = (*ignored, *(_IDS_WITH_BORROWED_COLORS if numbering == "cityscapes" else ()))
        telling = used[~np.isin(used, excused) & (by_color[used] != IGNORE)]
        return by_color if (by_color[telling] != table[telling]).any() else table
    greys = colors[:, 0]
    # Nobody draws with near-black, so such greys are the values themselves.
    holds_values = (colors == greys[:, None]).all() and table[greys].min() != _INVALID
    return table[palette[:, 0]] if holds_values and (greys % 255).any() else table


def _explain(wrong: list[int], classes: Classes, numbering: str) -> str:
    void_mend = f"If {wrong[0]} means void, pass --ignore-label {wrong[0]}."
    if numbering != "train":
        mend = TRAIN_IDS_MEND if IGNORE in wrong else "Check the kind of the data set."
        return (
            f"holds the value {some(wrong)}, but {numbering} label ids run from 0 to "
            f"{_NUMBERINGS[numbering][1]}. {mend} {void_mend}"
        )
    mend = "Otherwise check --classes."
    if classes.is_cityscapes and wrong[-1] <= _NUMBERINGS["cityscapes"][1]:
        mend = "These may be Cityscapes label ids where train ids are expected; check the kind."
    return (
        f"holds the value {some(wrong)}, outside the classes 0 to {len(classes) - 1} "
        f"(255 is ignored). {void_mend} {mend}"
    )
