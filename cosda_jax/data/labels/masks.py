"""Recognises binary masks, which store two classes as dark and bright pixels."""

import functools

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.labels.storage import Coding, StoredLabel
from cosda_jax.data.pictures.pixels import count_values

THRESHOLD = 128
_WHITE = (255, 255, 255)
_MARGIN = 48  # how far compression moves a level
_PLATEAUS = ((5, 8), (3, 0))  # the side of an even patch, and how far its levels differ
_PLATEAU_SHARE = 0.001


def bright_class(coding: Coding) -> int | None:
    """Return the class that bright pixels mean, or None if binary masks are ruled out."""
    classes, values = coding.classes, coding.classes.class_of_value
    is_255_declared = classes.ranges or {0, IGNORE} & set(coding.ignored)
    if len(classes) != 2 or coding.numbering or is_255_declared:
        return None
    if _WHITE in classes.colors:
        return classes.colors.index(_WHITE)
    return values[max(values)] if set(values) in ({0, 1}, {0, 255}) else None


def grey_levels(label: StoredLabel) -> StoredLabel | None:
    """Return the label as its grey levels, or None if it is in colour."""
    if label.values.ndim == 3:
        is_tinted = label.is_lossy and np.ptp(label.values, axis=2).max() < _MARGIN
        return label.with_values(label.values[..., 1]) if is_tinted else None
    if label.palette is None:
        return label
    greys = label.colors[:, 0]
    is_grey = (label.colors == greys[:, None]).all() and len(set(greys)) == len(greys)
    # Black and white for 0 and 1 are a mask. Among other colours, they only draw two indices.
    is_renumbered = label.is_compact or (label.palette == label.palette[:, :1]).all()
    if is_grey and ((is_renumbered and label.used[-1] > 1) or label.is_compact):
        return label.with_values(label.palette[:, 0].astype("u1").take(label.values, mode="clip"))
    return label


def kind_of(levels: StoredLabel, ignored: tuple[int, ...]) -> str | None:
    """Classify a grey label by the levels that it holds. Returns None if it is no binary mask.

    dark: only 0. white: only 255. ones: 0 and 1. exact: 0 and 255. void: 1 beside 255.
    smeared: 0 and 255, blurred by JPEG or resizing. faint: smeared, and never bright.
    """
    used = set(levels.used.tolist()) - set(ignored)
    if used <= {0}:
        return "dark"
    if used <= {0, 255}:
        return "exact" if 0 in used else "white"
    if used <= {0, 1, 255} and not levels.is_lossy:
        return "void" if 255 in used else "ones"
    if not _MARGIN <= max(used) <= 255 or _has_third_level(levels):
        return None
    dim, bright = ([v for v in used if low < v < low + 127] for low in (0, THRESHOLD))
    # A few exact levels are classes; compression and smoothing leave many.
    is_smeared = levels.is_lossy or (dim and bright and len(dim) + len(bright) > 3)
    if max(used) < 255 - _MARGIN:
        return "faint" if is_smeared or len(dim) > 3 else None
    return "smeared" if is_smeared or (all(v < 16 or v > 239 for v in used) and bright) else None


def of_set(signs: set[str]) -> str:
    """Return "exact" or "smeared" if labels that show these signs are masks, and otherwise ""."""
    if "void" in signs or {"alpha", "not alpha"} <= signs:
        return ""
    # Among labels of 0 and 1, a wholly white one is a void tile.
    is_exact = "exact" in signs or ("white" in signs and "ones" not in signs)
    return "smeared" if "smeared" in signs else "exact" * is_exact


def _has_third_level(label: StoredLabel) -> bool:
    """Tell whether there are flat patches of grey. A blurred edge would be a slope."""
    for side, step in _PLATEAUS:
        height, width = (length // side * side for length in label.values.shape)
        cells = [label.values[i:height:side, j:width:side] for i, j in np.ndindex(side, side)]
        low, high = (functools.reduce(pick, cells) for pick in (np.minimum, np.maximum))
        is_even = (low >= _MARGIN // 2) & (high <= 255 - _MARGIN) & (high - low <= step)
        if is_even.sum() > _PLATEAU_SHARE * is_even.size:
            return True
    # Thin lines have no even patches. Compression alone leaves few pixels half-way.
    counts = count_values(label.values)
    return label.is_lossy and counts[80:176].sum() > 0.6 * counts[176:].sum() + 16
