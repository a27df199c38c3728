"""Looks for signs that a set whose files all decode still does not hold what the user thinks."""

import contextlib
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from cosda_jax.classes import IGNORE, LABEL_IDS
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.sampling import shares_in
from cosda_jax.data.labels.advice import TRAIN_IDS_MEND
from cosda_jax.data.labels.storage import CITYSCAPES_NUMBERING
from cosda_jax.data.listing.names import holds_train_ids
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.pictures.formats import stored_size
from cosda_jax.data.pictures.pixel_sizes import in_metres, pixel_size
from cosda_jax.data.pictures.scaling import stretch_for
from cosda_jax.data.prefetch import read_all, readable
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.errors import CosdaError, some


def fault_of_labels(dataset: Dataset, counts: np.ndarray) -> str:
    """Explain why labels with these pixels of each class are useless as a whole, or return ""."""
    present = np.flatnonzero(counts[:IGNORE])
    if not len(present):
        return (
            f"Every label pixel of {dataset.name} is ignored, so there is nothing to learn or "
            "score. Check the labels, the kind and split of the set, and --ignore-label."
        )
    is_mostly_void = counts[IGNORE] > counts[:IGNORE].sum()
    are_label_ids = dataset.coding and dataset.coding.numbering == CITYSCAPES_NUMBERING
    are_low = are_label_ids and all(LABEL_IDS[index] <= len(LABEL_IDS) for index in present)
    if is_mostly_void and are_low and not holds_train_ids(dataset.samples[0].label or ""):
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


def absent_classes(dataset: Dataset, counts: np.ndarray, searched: Sequence[int] = ()) -> str:
    """Warn of the classes that neither `counts` nor the `searched` labels have, or return "".

    Labels are only read until every class is seen.
    """
    numbering = dataset.coding and dataset.coding.numbering
    is_absent = counts[: len(dataset.classes)] == 0
    if numbering:  # a public set may lack some
        is_absent &= [own is not None for own in numbering.ids]
    rows = readable(functools.partial(shares_in, dataset), searched, "Finding classes")
    with contextlib.closing(rows):
        while is_absent.any() and (row := next(rows, None)) is not None:
            is_absent &= row == 0
    if not (absent := list(itertools.compress(dataset.classes.names, is_absent))):
        return ""
    return (
        f"No pixel in {dataset.name} has the class {some(absent, 8)}. If some should, the names "
        "may be shifted: look at `cosda inspect --preview FILE`."
    )


def check_pixel_sizes(dataset: Dataset, wanted: float, bad_files: BadFiles) -> None:
    """Report each image that cannot be brought to pixels of `wanted` metres, by its header."""

    def check(index: int) -> None:
        if sides := in_metres(pixel_size(path := path_of(images[index]))):
            stretch_for(path, stored_size(images[index]), sides, wanted)

    images = list({path_of(sample.image): sample.image for sample in dataset.samples}.values())
    if not list(read_all(check, range(len(images)), bad_files)):
        raise CosdaError(f"No image of {dataset.name} has pixels of a size that the network takes.")
