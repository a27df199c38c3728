"""Decodes label pictures: the last step of reading a set whose labels are pictures."""

import contextlib
from collections.abc import Iterator

import numpy as np
from PIL import Image
from tqdm import tqdm

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Label, LabelReader
from cosda_jax.data.labels import census, instances
from cosda_jax.data.labels.census import Evidence, examine
from cosda_jax.data.labels.decode import decode
from cosda_jax.data.labels.placing import reproject
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.labels.stored import StoredLabel, read_stored_label
from cosda_jax.data.listing.names import holds_train_ids
from cosda_jax.data.listing.samples import Sample, Samples
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.pixels import turned
from cosda_jax.data.prefetch import DEFAULT_WORKERS, prefetched, spread_first, spread_over


def picture_reader(
    samples: Samples,
    coding: Coding,
    name: str,
    *,
    masks_allowed: bool = True,
    are_ours: bool = False,
) -> LabelReader:
    """Decide how the samples' label pictures encode classes, and return their reader.

    `masks_allowed` permits reading 0 and 255 as two classes. `are_ours` marks predictions and
    pseudo-labels, which hold class indices.
    """

    used: set[int] = set()

    def look_at(index: int) -> Evidence:
        with contextlib.suppress(BadFileError):  # it is reported when it is read
            if file := samples[index].label:
                evidence = examine(read_stored_label(file), _coding_of(coding, file))
                used.update(evidence.used)
                return evidence
        return Evidence(None)

    with contextlib.closing(prefetched(look_at, spread_first(samples), DEFAULT_WORKERS)) as found:
        shown = tqdm(found, "Looking at labels", len(samples), leave=False, disable=None, delay=2)
        storage = census.decide(shown, coding, name, masks_allowed=masks_allowed, are_ours=are_ours)

    if not (are_ours or storage.mask) and instances.are_possible(coding, used):  # noqa: SIM102
        if as_ids := instances.as_ids(_some_labels(samples), coding):
            ids, storage = picture_reader(samples, as_ids, name)
            text = f"an id for each object, so as {storage.description}"
            return LabelReader(ids, storage._replace(description=text))

    def read(sample: Sample) -> Label:
        assert sample.label
        stored = read_stored_label(sample.label)
        classes = decode(stored, _coding_of(coding, sample.label), storage)
        return placed(classes, stored.turn, sample)

    return LabelReader(read, storage)


def placed(classes: np.ndarray, turn: Image.Transpose | None, sample: Sample) -> Label:
    """Put the classes from a sample's label file on its image's grid, and turn them upright."""
    assert sample.label
    classes, findings = reproject(classes, sample.label, sample.image)
    return Label(turned(classes, turn), turn is not None, findings=findings)


def _some_labels(samples: Samples) -> Iterator[StoredLabel]:
    for index in spread_over(samples, 32):
        with contextlib.suppress(BadFileError):
            if file := samples[index].label:
                yield read_stored_label(file)


def _coding_of(coding: Coding, file: File) -> Coding:
    if holds_train_ids(file) and coding.numbering:
        return Coding(coding.classes.stored_as_indices(), ignored=coding.ignored)
    return coding
