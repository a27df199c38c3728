"""Looks for signs that a set whose files all decode still does not hold what the user thinks."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.feeding.sampling import shares_in
from cosda_jax.data.labels.advice import TRAIN_IDS_MEND
from cosda_jax.data.labels.stored import read_stored_label
from cosda_jax.data.listing.names import holds_train_ids
from cosda_jax.data.prefetch import readable, spread_first
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.errors import some

_STRONG_SHRINKING, _STRONG_STRETCHING = 3, 1.4


def fault_of_labels(dataset: Dataset, counts: np.ndarray, indices: Sequence[int]) -> str:
    """Explain why a set's labels are useless as a whole, or return "".

    `counts` holds the pixels of each class in the labels at `indices`.
    """
    present = np.flatnonzero(counts[:IGNORE])
    if not len(present):
        return (
            f"Every label pixel of {dataset.name} is ignored, so there is nothing to learn or "
            "score. Check the labels, the kind and split of the set, and --ignore-label."
        )
    is_mostly_void = counts[IGNORE] > counts[:IGNORE].sum()
    if is_mostly_void and _could_be_train_ids(dataset, indices):
        return (
            f"The labels of {dataset.name} are all as low as train ids, and read as label ids they "
            f"are mostly void. {TRAIN_IDS_MEND}"
        )
    if len(present) == 1 and not dataset.pseudo_labelled:
        mend = "Check that these are the right labels."
        if counts[IGNORE]:
            mend = (
                "If the void pixels are a class, leave out any --ignore-label that hides it, and "
                "give a classes file with its value (such as 255) under the header `value,name`."
            )
        return (
            f"Only one class, {dataset.classes.names[present[0]]}, has pixels in the labels of "
            f"{dataset.name}, so there is nothing to learn or score. {mend}"
        )
    return ""


def absent_classes(dataset: Dataset, counts: np.ndarray) -> list[str]:
    """Return a warning that names the classes with no pixel in `counts`, if any."""
    absent = [dataset.classes.names[i] for i in _expected_classes(dataset) if not counts[i]]
    if not absent:
        return []
    return [
        f"No pixel in {dataset.name} has the class {some(absent, 8)}. If some should, the names "
        "may be shifted: look at `cosda inspect --preview FILE`."
    ]


def search_for_classes(dataset: Dataset, counts: np.ndarray) -> np.ndarray:
    """Return whether each class occurs, reading labels until those not in `counts` are seen."""
    occurs, expected = counts[: len(dataset.classes)] > 0, _expected_classes(dataset)
    rows = readable(functools.partial(shares_in, dataset), spread_first(dataset), "Finding classes")
    with contextlib.closing(rows):
        while not occurs[expected].all() and (row := next(rows, None)) is not None:
            occurs |= row > 0
    return occurs


def distortion(name: str, shape: Sequence[int], size: Sequence[int]) -> list[str]:
    """Warn if resizing images of `shape` to `size` shrinks or stretches them strongly.

    `name` is "source" or "target", as in the setting data.NAME_size.
    """
    across, down = shape[0] / size[0], shape[1] / size[1]
    change = f"{name} images of {shape[0]}x{shape[1]} to {size[0]}x{size[1]}"
    notes = []
    if (factor := math.sqrt(across * down)) >= _STRONG_SHRINKING:
        notes.append(
            f"Shrinking {change} makes them {factor:.1f} times smaller, and loses thin things. "
            f"Raise data.{name}_size, or train on crops and predict in windows: "
            f"--config.data.{name}_scale=1 --config.augment.crop_size=256,256."
        )
    if (factor := max(across / down, down / across)) >= _STRONG_STRETCHING:
        notes.append(
            f"Resizing {change} stretches them {factor:.1f} times. A width alone keeps their "
            f"shape: --config.data.{name}_size={size[0]}."
        )
    return notes


def _expected_classes(dataset: Dataset) -> list[int]:
    numbering = dataset.coding.numbering if dataset.coding else None
    return [i for i in range(len(dataset.classes)) if not numbering or numbering.ids[i] is not None]


def _could_be_train_ids(dataset: Dataset, indices: Sequence[int]) -> bool:
    if not ((coding := dataset.coding) and coding.numbering and coding.numbering.voids_train_ids):
        return False

    def is_low(index: int) -> bool:
        file = dataset.samples[index].label or ""
        used = np.setdiff1d(read_stored_label(file).used, coding.ignored)
        return bool(used.size and used.max() <= len(coding.classes)) and not holds_train_ids(file)

    return all(readable(is_low, indices))
