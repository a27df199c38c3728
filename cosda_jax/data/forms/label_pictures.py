"""Decodes label pictures: the last step of reading a set whose labels are pictures."""

import contextlib
from collections.abc import Iterable

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Label, LabelReader
from cosda_jax.data.labels import cautions, census
from cosda_jax.data.labels.decode import decode
from cosda_jax.data.labels.placing import reproject
from cosda_jax.data.labels.shapes import Canvas
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.labels.stored import StoredLabel, read_stored_label
from cosda_jax.data.listing.names import holds_train_ids
from cosda_jax.data.listing.samples import Sample, Samples
from cosda_jax.data.pictures.pixels import count_values, turned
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

    def stored(sample: Sample) -> tuple[StoredLabel, Coding]:
        assert sample.label
        has_indices = coding.numbering and holds_train_ids(sample.label)
        own = Coding(coding.classes.stored_as_indices(), None, coding.ignored)
        return read_stored_label(sample.label), own if has_indices else coding

    order = spread_first(samples)
    found = readable(lambda i: census.examine(*stored(samples[i])), order, "Looking at labels")
    with contextlib.closing(found):
        storage = census.decide(found, coding, name, masks_allowed=masks_allowed, are_ours=are_ours)
    labels = readable(lambda i: stored(samples[i])[0], spread_over(samples, 32))
    if not are_ours and (as_ids := census.as_ids(labels, coding, storage)):
        ids, storage = picture_reader(samples, as_ids, name)
        text = f"an id for each object, so as {storage.description}"
        return LabelReader(ids, storage._replace(description=text))

    def read(sample: Sample) -> Label:
        label, own = stored(sample)
        return placed(decode(label, own, storage), label.turn, sample)

    return LabelReader(read, storage)


def placed(classes: np.ndarray, turn: Image.Transpose | None, sample: Sample) -> Label:
    """Put the classes from a sample's label file on its image's grid, and turn them upright."""
    assert sample.label
    classes, findings = reproject(classes, sample.label, sample.image)
    return Label(turned(classes, turn), turn is not None, findings=findings)


def joined(parts: Iterable[tuple[str, Label]], blank: int) -> Label:
    """Join the labels of several files into one. Each says nothing where it holds `blank`."""
    canvas, first, findings = None, "", list[cautions.Finding]()
    for path, part in parts:
        canvas, first = canvas or Canvas(part.classes.shape[::-1], blank), first or path
        if part.classes.shape[::-1] != canvas.size:
            raise BadFileError(f"{path} and {first} differ in size. Save both alike.")
        for index in set(np.flatnonzero(count_values(part.classes)).tolist()) - {blank}:
            canvas.layer = index != IGNORE  # what one file leaves void, another may know
            canvas.draw_patch(part.classes == index, 0, 0, index)
        findings += part.findings
    assert canvas
    drawn = canvas.painted()
    return Label(drawn, part.was_turned, findings=findings + cautions.counted(canvas.findings))
