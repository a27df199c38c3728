"""Pairs and decodes labels for the forms that store one label picture for each image."""

import contextlib
from collections.abc import Iterator

from tqdm import tqdm

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Label, LabelReader
from cosda_jax.data.forms.stacks import split_stacks
from cosda_jax.data.labels import census, instances
from cosda_jax.data.labels.decode import decode
from cosda_jax.data.labels.evidence import Evidence, examine
from cosda_jax.data.labels.placing import reproject
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.labels.stored import StoredLabel, read_stored_label
from cosda_jax.data.listing import pairing
from cosda_jax.data.listing.names import holds_train_ids
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample, Samples
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.pixels import turned
from cosda_jax.data.prefetch import DEFAULT_WORKERS, prefetched, spread_first, spread_over


def paired_by_name(
    images: Listing, labels: list[str], where: str, coding: Coding, name: str
) -> Found:
    """Pair each image with the label file of its name, and build their reader.

    `where` names the labels' folder and `name` the set, for messages.
    """
    train_ids = not coding.numbering and not coding.classes.values
    listing = split_stacks(pairing.pair(images, labels, where, "label", train_ids=train_ids))
    return Found(listing, picture_reader(listing.samples, coding, name))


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
            return LabelReader(ids, storage._replace(warnings=(instances.warning(name, coding),)))

    def read(sample: Sample) -> Label:
        assert sample.label
        stored = read_stored_label(sample.label)
        classes = decode(stored, _coding_of(coding, sample.label), storage)
        classes, notice = reproject(classes, sample.label, sample.image)
        return Label(turned(classes, stored.turn), stored.turn is not None, notice=notice)

    return LabelReader(read, storage)


def _some_labels(samples: Samples) -> Iterator[StoredLabel]:
    for index in spread_over(samples, 32):
        with contextlib.suppress(BadFileError):
            if file := samples[index].label:
                yield read_stored_label(file)


def _coding_of(coding: Coding, file: File) -> Coding:
    if holds_train_ids(file) and coding.numbering:
        return Coding(coding.classes.stored_as_indices(), ignored=coding.ignored)
    return coding
