"""Decides whether a folder of predictions holds class indices, or the values that labels store."""

import contextlib
import logging
from pathlib import Path

import numpy as np

from cosda_jax import texts
from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.pictures.pixels import resize_label
from cosda_jax.data.prefetch import spread_over
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.opening import with_predictions
from cosda_jax.data.sets.reading import read_example, read_label
from cosda_jax.outputs.rasters import INDICES_MARK, VALUES_MARK

_LOOKED_AT = 16
# A network that always says one class reaches at most half, so it cannot pass for shifted.
_CONVINCING_IOU = 0.5

_log = logging.getLogger(__name__)


def open_predictions(dataset: Dataset, folder: Path) -> Dataset:
    """Returns `dataset` with the pictures in `folder` as its labels.

    They are read as class indices, unless their metadata says that they hold stored values, or they
    fit the true labels far better when read so.
    """
    indices, codings = with_predictions(dataset, folder), _other_codings(dataset)
    head = texts.glance(path_of(indices.samples[0].label))
    if VALUES_MARK in head and dataset.classes.values:
        return with_predictions(dataset, folder, Coding(dataset.classes))
    if not codings or INDICES_MARK in head:
        return indices
    labels = _some_labels(dataset, indices)
    readings = [with_predictions(dataset, folder, coding) for coding in codings]
    own, (best, values) = (
        _fit(indices, labels),
        max(((_fit(reading, labels), reading) for reading in readings), key=lambda pair: pair[0]),
    )
    if best <= own:
        return indices
    seems = f"The predictions in {folder} seem to hold the stored values, and not class indices"
    if best[0] > own[0]:
        _log.warning("%s, and are read so: some of them are no index.", seems)
        return values
    scores = f"on {len(labels)} images, mIoU is {100 * best[1]:.1f} against {100 * own[1]:.1f}"
    if best[1] > max(_CONVINCING_IOU, 2 * own[1]):
        _log.warning("%s, and are read so: %s.", seems, scores)
        return values
    _log.warning(
        "%s: %s. That is too little to be sure, so they are read as indices. If they are values, "
        "save them as indices, which count from 0.",
        *(seems, scores),
    )
    return indices


def _other_codings(dataset: Dataset) -> list[Coding]:
    """Lists the ways in which --classes and --val-classes store labels, other than as indices."""
    classes, own = dataset.classes, dataset.coding
    codings = [Coding(classes)] if classes.values else []
    if own and not own.numbering and (own.classes.values or own.classes.names != classes.names):
        codings.append(own)
    return list(dict.fromkeys(codings))


def _some_labels(dataset: Dataset, paired: Dataset) -> dict[int, np.ndarray]:
    """Reads a few true labels, keyed by their index in `paired`."""
    places = {dataset.samples[index].name: index for index in range(len(dataset))}
    labels = {}
    for index in spread_over(paired, _LOOKED_AT):
        with contextlib.suppress(BadFileError):  # it is reported when it is scored
            label = read_example(dataset, places[paired.samples[index].name]).label
            if label is not None:
                labels[index] = label
    return labels


def _fit(paired: Dataset, labels: dict[int, np.ndarray]) -> tuple[int, float]:
    """Returns how many predictions can be read with `paired`'s coding, and their mean IoU."""
    counts, readable = np.zeros((IGNORE + 1) ** 2, np.int64), 0
    for index, label in labels.items():
        with contextlib.suppress(BadFileError):
            predicted = read_label(paired, paired.samples[index]).classes
            pairs = label.astype(np.int32) << 8 | resize_label(predicted, label.shape[::-1])
            counts += np.bincount(pairs.ravel(), minlength=len(counts))
            readable += 1
    confusion = counts.reshape(IGNORE + 1, -1)[:IGNORE]
    hits = confusion.diagonal()
    unions = confusion.sum(1) + confusion.sum(0)[:IGNORE] - hits
    return readable, float(np.mean(hits[unions > 0] / unions[unions > 0])) if unions.any() else 0
