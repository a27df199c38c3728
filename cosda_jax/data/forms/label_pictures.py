"""Decodes label pictures: the last step of reading a set whose labels are pictures."""

import contextlib

import numpy as np
from PIL import Image

from cosda_jax.data.forms.base import Label, LabelReader
from cosda_jax.data.labels import census, instances
from cosda_jax.data.labels.census import examine
from cosda_jax.data.labels.decode import decode
from cosda_jax.data.labels.placing import reproject
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.labels.stored import StoredLabel, read_stored_label
from cosda_jax.data.listing.names import holds_train_ids
from cosda_jax.data.listing.samples import Sample, Samples
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.pixels import turned
from cosda_jax.data.prefetch import readable, spread_first, spread_over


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

    def stored_at(index: int) -> tuple[StoredLabel, Coding]:
        file = samples[index].label
        assert file
        return read_stored_label(file), _coding_of(coding, file)

    found = readable(lambda i: examine(*stored_at(i)), spread_first(samples), "Looking at labels")
    with contextlib.closing(found):
        storage = census.decide(found, coding, name, masks_allowed=masks_allowed, are_ours=are_ours)
    labels = readable(lambda index: stored_at(index)[0], spread_over(samples, 32))
    if not are_ours and (as_ids := instances.as_ids(labels, coding, storage)):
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


def _coding_of(coding: Coding, file: File) -> Coding:
    if holds_train_ids(file) and coding.numbering:
        return Coding(coding.classes.stored_as_indices(), ignored=coding.ignored)
    return coding
