"""What forms share whose labels are one picture for each image."""

import contextlib

from tqdm import tqdm

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Label, LabelReader
from cosda_jax.data.labels import census
from cosda_jax.data.labels.decode import decode
from cosda_jax.data.labels.evidence import Evidence, examine
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.labels.stored import read_stored_label
from cosda_jax.data.listing import pairing
from cosda_jax.data.listing.names import holds_train_ids
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample, Samples
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.pixels import turned
from cosda_jax.data.prefetch import DEFAULT_WORKERS, prefetched, spread_first


def paired_by_name(
    images: Listing, labels: list[str], where: str, coding: Coding, name: str
) -> Found:
    train_ids = not coding.numbering and not coding.classes.values
    listing = pairing.pair(images, labels, where, "label", train_ids=train_ids)
    return Found(listing, picture_reader(listing.samples, coding, name))


def picture_reader(
    samples: Samples,
    coding: Coding,
    name: str,
    *,
    masks_allowed: bool = True,
    are_ours: bool = False,
) -> LabelReader:
    """Looks at as many labels as it takes to tell how the set stores them."""

    def look_at(index: int) -> Evidence:
        with contextlib.suppress(BadFileError):  # it is reported when it is read
            if file := samples[index].label:
                return examine(read_stored_label(file), _coding_of(coding, file))
        return Evidence(None)

    with contextlib.closing(prefetched(look_at, spread_first(samples), DEFAULT_WORKERS)) as found:
        shown = tqdm(found, "Looking at labels", len(samples), leave=False, disable=None, delay=2)
        storage = census.decide(shown, coding, name, masks_allowed=masks_allowed, are_ours=are_ours)

    def read(sample: Sample) -> Label:
        assert sample.label
        stored = read_stored_label(sample.label)
        classes = decode(stored, _coding_of(coding, sample.label), storage)
        return Label(turned(classes, stored.turn), stored.turn is not None)

    return LabelReader(read, storage)


def _coding_of(coding: Coding, file: File) -> Coding:
    if holds_train_ids(file) and coding.numbering:
        return Coding(coding.classes.stored_as_indices(), ignored=coding.ignored)
    return coding
