"""Reads one-hot labels: TIFF or .npy files with a binary band for each class."""

import contextlib

import numpy as np

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import joined
from cosda_jax.data.forms.label_pictures import placed
from cosda_jax.data.labels.storage import Storage
from cosda_jax.data.listing import pairing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures import stacks
from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.files import Page
from cosda_jax.data.pictures.formats import read_picture
from cosda_jax.data.prefetch import spread_first
from cosda_jax.errors import some


def find(query: Query) -> Found | None:
    """Open a set with one-hot labels. Returns None for any other set."""
    if not query.coding or not (labels := query.label_files):
        return None
    legend, names, image = query.legend, query.coding.classes.names, query.pictures.paths[0]
    may_have_bands = labels.paths[0].lower().endswith((*stacks.SUFFIXES, ".npy"))
    if not may_have_bands or stacks.pages_of(image):
        return None
    if not (count := _bands(labels.paths, legend.classes, image)):
        return None
    has_all = count == len(names)
    classes = [index for index in range(len(names)) if has_all or index != legend.background]

    def read(sample: Sample) -> Label:
        picture = _picture(path := str(sample.label), len(names))
        values = np.atleast_3d(np.asarray(picture.content))
        if values.shape[2] != count or picture.is_lossy or not _is_binary(values):
            raise BadFileError(
                f"{path} is not {count} lossless bands of 0 and 1, as the set's other labels are. "
                "Save it like them."
            )
        blank = np.uint8(IGNORE if has_all else legend.blank)
        bands = (np.where(values[..., i], np.uint8(own), blank) for i, own in enumerate(classes))
        whole = joined(((path, Label(band)) for band in bands), int(blank))
        label = placed(legend.finish(whole.classes), picture.turn, sample)
        return label._replace(findings=[*whole.findings, *label.findings])

    listing = pairing.pair(query.images(), labels.paths, labels.where, "label", train_ids=False)
    text = (
        f"one-hot bands, of {some([names[index] for index in classes], 4)}: where they overlap, "
        f"the smaller wins; what none covers is {'void' if has_all else names[legend.background]}"
    )
    return Found(listing, LabelReader(read, Storage(description=text)))


def _picture(path: str, most: int) -> Picture:
    """Read a label, taking up to `most` TIFF pages as its bands."""
    pages = stacks.pages_of(path)
    indices = tuple(index for page in pages for index in page.indices)
    return read_picture(Page(path, 0, indices) if 0 < len(indices) <= most else path)


def _is_binary(values: np.ndarray) -> bool:
    highest = values.max()
    return highest in (0, 1, 255) and bool(((values == 0) | (values == highest)).all())


def _bands(paths: list[str], classes: Classes, image: str) -> int:
    """Return the number of one-hot bands, or 0 if the labels could be ordinary pictures."""
    for index in spread_first(paths):
        with contextlib.suppress(BadFileError):  # it is reported when it is read
            picture = _picture(paths[index], len(classes))
            values = np.atleast_3d(np.asarray(picture.content))
            count = values.shape[2]
            if count < 2 or len(classes) - count not in (0, 1) or not _is_binary(values):
                return 0
            # Two to four bands may be grey, colour or the red channel, with or without alpha.
            may_be_a_picture = count <= 4 and not picture.unused_bands
            if may_be_a_picture and values.max() == 255 and classes.colors:
                return 0
            on = np.count_nonzero(values, axis=2)
            if count == len(classes) and (on == 1).all() and values[..., 1:].any():
                return count
            if picture.may_be_slices and _may_be_slices(image, count):
                return 0  # binary masks of slices, which reading refuses
            shown = values[..., :3] if count > 2 else values[..., : 2 - may_be_a_picture]
            if count <= 4 and not (shown[..., 1:].any() and np.ptp(shown * 1, axis=2).any()):
                continue  # blank, grey or red alone
            if values.any():
                return 0 if may_be_a_picture and values.max() == 255 else count
    return 0


def _may_be_slices(image: str, count: int) -> bool:
    picture = read_picture(image)
    return picture.may_be_slices and np.asarray(picture.content).shape[2:] == (count,)
