"""Decides whether a folder of predictions holds class indices, or the values that labels store.

The true labels have no say in it, since the reading that scores best may be the wrong one.
"""

import contextlib
import dataclasses
from pathlib import Path

import numpy as np

from cosda_jax import stamps
from cosda_jax.classes import CITYSCAPES, LABEL_IDS
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.sets.dataset import Dataset, read_label
from cosda_jax.data.sets.opening import with_predictions
from cosda_jax.errors import CosdaError

_AS_LABEL_IDS = dataclasses.replace(
    CITYSCAPES, values=tuple((value, index) for index, value in enumerate(LABEL_IDS))
)


def open_predictions(dataset: Dataset, folder: Path, hold: str | None = None) -> Dataset:
    """Returns `dataset` with the pictures in `folder` as its labels.

    They are read as `hold` says ("indices" or "values"), or as their marks say, or else in the one
    way that fits them all.
    """
    indices, codings = with_predictions(dataset, folder), _value_codings(dataset)
    paths = dict.fromkeys(path_of(indices.samples[i].label) for i in range(len(indices)))
    marks = {mark: path for path in paths if (mark := stamps.mark_of(path))}
    if len(marks) > 1:
        first, second, *_ = marks.values()
        raise CosdaError(f"{first} and {second} were predicted with different --format. Use one.")
    if hold == "indices" or (not hold and stamps.INDICES in marks):
        return indices
    if not hold and stamps.LABEL_IDS in marks and dataset.classes.is_cityscapes:
        return with_predictions(dataset, folder, Coding(_AS_LABEL_IDS))
    if hold == "values":  # as the true labels are stored
        return with_predictions(dataset, folder, dataset.coding)
    if marks and not codings and not _matches_its_stamp(indices):
        raise CosdaError(
            f"The predictions in {folder} hold the values of a classes file, but the classes here "
            "have none. Give that file as --classes. If it has no values, pass "
            "--predictions-hold indices."
        )
    values = [with_predictions(dataset, folder, coding) for coding in codings]
    return (values or [indices])[0] if marks else _the_one_that_fits([indices, *values], folder)


def _value_codings(dataset: Dataset) -> list[Coding]:
    """Lists the ways in which --classes and --val-classes store labels, other than as indices."""
    classes, own = dataset.classes, dataset.coding
    codings = [Coding(classes)] if classes.values else []
    if own and not own.numbering and own.classes != classes:
        codings += [own] if own.classes.values or own.classes.names != classes.names else []
    return codings


def _matches_its_stamp(reading: Dataset) -> bool:
    """Tells whether the first prediction, read so, has the classes that it was written with."""
    labels, path = _read(reading, 0), path_of(reading.samples[0].label)
    return labels is not None and stamps.stamp_of(labels) in stamps.stamps_in(path)


def _the_one_that_fits(readings: list[Dataset], folder: Path) -> Dataset:
    """Drops each reading that fails on a file which another can read."""
    disputed: dict[tuple[int, int], str] = {}  # a file on which two readings disagree
    fitting = list(range(len(readings)))
    for index in range(len(readings[0])):
        if len(fitting) == 1:
            break
        read = {i: labels for i in fitting if (labels := _read(readings[i], index)) is not None}
        fitting = list(read) or fitting  # a file that none can read is reported when it is scored
        for pair in ((i, j) for i in read for j in read if not np.array_equal(read[i], read[j])):
            disputed.setdefault(pair, readings[0].samples[index].name)
    for other in fitting[1:]:
        if name := disputed.get((fitting[0], other)):
            raise CosdaError(
                f"The predictions in {folder} can be read as "
                f"{readings[fitting[0]].storage.description}; or as "
                f"{readings[other].storage.description}. The two differ, as on {name}. Pass "
                "--predictions-hold indices, or --predictions-hold values if they are stored as "
                "the labels are."
            )
    return readings[fitting[0]]


def _read(reading: Dataset, index: int) -> np.ndarray | None:
    with contextlib.suppress(BadFileError):
        return read_label(reading, reading.samples[index]).classes
    return None
