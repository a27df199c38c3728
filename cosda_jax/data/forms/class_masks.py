"""Reads labels stored as a binary mask for each class: files such as crop/a.png, or bands."""

import functools
import os
import re
from pathlib import Path

import numpy as np

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.label_pictures import joined, placed
from cosda_jax.data.labels import masks
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.storage import StoredLabel, read_stored_label
from cosda_jax.data.listing import names, pairing, splits
from cosda_jax.data.listing.pairing import Sample
from cosda_jax.data.pictures import stacks
from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.files import Page
from cosda_jax.data.pictures.formats import read_picture, upright_size
from cosda_jax.data.prefetch import readable, spread_first, spread_over
from cosda_jax.errors import errors_in, some

# As in "2. Haemorrhages", "crop_masks" and "_weed_1".
_DECORATED = re.compile(r"[\W\d_]*(?:masks?[\W_])?(.*?)(?:[\W_](?:masks?|labels?))?[\W\d_]*", re.I)
_LOOKED_AT = 32


def in_files(query: Query) -> Found | None:
    """Open a set whose masks are named after classes. Returns None for any other set."""
    legend, own = query.legend, _masks_by_image(query)
    firsts = {name: [found[0][1]] for name, found in own.items()}
    paths = [path for found in own.values() for _, path in found]
    # With one file for each image, they may be usual labels, sorted into folders by what they show.
    usual = _usual_values(paths, legend) if 0 < len(paths) == len(own) else set()
    if not own or usual is None:
        return None

    def part(index: int, sample: Sample) -> tuple[str, Label]:
        stored = read_stored_label(path := str(sample.label))
        if usual and (len(marks := _marks(stored)) > 1 or marks - usual):
            raise BadFileError(
                f"{path} holds the values {some(stored.used.tolist(), 8)}, but the set's other "
                "labels are masks of one class each. Save it like them."
            )
        classes = np.where(_covered(stored), np.uint8(index), np.uint8(legend.blank))
        return path, placed(classes, stored.turn, sample)

    def read(sample: Sample) -> Label:
        if sample.name not in own:
            blank = np.full(upright_size(sample.image)[::-1], legend.blank, np.uint8)
            return Label(legend.finish(blank), was_turned=True)
        parts = (part(i, sample._replace(label=path)) for i, path in sorted(own[sample.name]))
        label = joined(parts, legend.blank)
        return label._replace(classes=legend.finish(label.classes))

    listing = query.images().with_labels(firsts, "mask", blank=str(Path(paths[0]).parent.parent))
    return Found(listing, LabelReader(read, legend.storage("a mask for each class")), paths)


def _masks_by_image(query: Query) -> dict[str, list[tuple[int, str]]]:
    """Return each image's classes with their files, or nothing if some label names no class."""
    legend, labels = query.legend, query.label_pictures or query.arrays
    class_named = functools.cache(functools.partial(_class_named, legend))
    own, unclassed = dict[str, list[tuple[int, str]]](), []
    for path in labels or query.of_split(sorted({*query.all_pictures} - {*query.photos})):
        name, suffix = query.owners.with_suffix(path)
        folders = os.path.relpath(os.path.dirname(path), query.place.root).split(os.sep)[::-1]
        # The split `train` is not the class.
        found = map(class_named, [*(each for each in folders if not splits.is_usual(each)), suffix])
        if name and (index := next((i for i in found if i is not None), None)) is not None:
            own.setdefault(name, []).append((index, path))
        elif name and labels:
            unclassed.append((name, path, folders[0]))
    for name, path, folder in unclassed:
        if name in own and not re.fullmatch("|".join(query.place.layout.labels), folder, re.I):
            with errors_in(path):
                legend.index(folder)
    return {} if unclassed else own


def _class_named(legend: Legend, text: str) -> int | None:
    """Return the class that `text` names. Words such as `mask` or `label` never name one."""
    if not text or names.is_label_suffix("_" + text.lstrip("_-. ")):
        return None
    if (index := legend.find(text.lstrip("-. "))) is not None:
        return index
    match = _DECORATED.fullmatch(text)
    return legend.find(match[1]) if match and not names.is_label_suffix(f"_{match[1]}") else None


def _usual_values(paths: list[str], legend: Legend) -> set[int] | None:
    """Return the pixel values that mean "present", or None if the files are class maps."""
    usual, seen = {1, 255}, set[int]()
    for stored in readable(lambda i: read_stored_label(paths[i]), spread_over(paths, _LOOKED_AT)):
        if len(marks := _marks(stored)) > 1 or (not stored.used.size and legend.classes.colors):
            return None
        seen |= marks
    return usual | seen if seen <= usual or len(seen) == 1 else None


def _marks(stored: StoredLabel) -> set[int]:
    is_bright = stored.values.ndim == 3 or _is_smeared(stored)
    return {255} if is_bright else set(stored.used.tolist()) - {0}


def _is_smeared(stored: StoredLabel) -> bool:
    return stored.is_lossy or (stored.palette is None and masks.kind_of(stored, ()) == "smeared")


def _covered(stored: StoredLabel) -> np.ndarray:
    alpha = stored.alpha
    if alpha is not None and np.ptp(alpha) and not np.ptp(stored.values, axis=(0, 1)).any():
        return alpha >= masks.THRESHOLD
    levels = masks.grey_levels(stored) or stored.with_values(stored.values.max(2))
    return levels.values >= (masks.THRESHOLD if _is_smeared(levels) else 1)


def in_bands(query: Query) -> Found | None:
    """Open a set of one-hot TIFF or .npy files. Returns None for any other set."""
    legend, labels, image = query.legend, query.label_files, query.pictures[0]
    may_have_bands = labels and labels[0].lower().endswith((*stacks.SUFFIXES, ".npy"))
    if not may_have_bands or stacks.pages_of(image):
        return None
    if not (count := _count_bands(labels, legend.classes, image)):
        return None
    has_all = count == len(every := legend.classes.names)
    classes = [index for index in range(len(every)) if has_all or index != legend.background]
    blank = np.uint8(IGNORE if has_all else legend.blank)

    def read(sample: Sample) -> Label:
        picture, values = _read_bands(path := str(sample.label), len(every))
        if values.shape[2] != count or picture.is_lossy or not _is_binary(values):
            raise BadFileError(
                f"{path} is not {count} lossless bands of 0 and 1, as the set's other labels are. "
                "Save it like them."
            )
        bands = (np.where(values[..., i], np.uint8(own), blank) for i, own in enumerate(classes))
        whole = joined(((path, Label(band)) for band in bands), int(blank))
        label = placed(legend.finish(whole.classes), picture.turn, sample)
        return label._replace(findings=[*whole.findings, *label.findings])

    listing = pairing.pair(query.images(), query.owners, labels, "label", train_ids=False)
    form = f"one-hot bands, of {some([every[index] for index in classes], 4)}"
    return Found(listing, LabelReader(read, legend.storage(form, blank=int(blank))))


def _read_bands(path: str, most: int) -> tuple[Picture, np.ndarray]:
    """Read a label and its values [H, W, bands], taking up to `most` TIFF pages as bands."""
    indices = tuple(index for page in stacks.pages_of(path) for index in page.indices)
    picture = read_picture(Page(path, 0, indices) if 0 < len(indices) <= most else path)
    return picture, np.atleast_3d(np.asarray(picture.content))


def _is_binary(values: np.ndarray) -> bool:
    highest = values.max()
    return highest in (0, 1, 255) and bool(((values == 0) | (values == highest)).all())


def _count_bands(paths: list[str], classes: Classes, image: str) -> int:
    """Return the number of one-hot bands, or 0 if the labels could be ordinary pictures."""
    labels = readable(lambda i: _read_bands(paths[i], len(classes)), spread_first(paths))
    for picture, values in labels:
        count = values.shape[2]
        if count < 2 or len(classes) - count not in (0, 1) or not _is_binary(values):
            return 0
        # Two to four bands may be grey, colour or the red channel, with or without alpha.
        may_be_a_picture = count <= 4 and not picture.unused_bands
        may_be_colors = may_be_a_picture and values.max() == 255
        if may_be_colors and classes.colors:
            return 0
        on = np.count_nonzero(values, axis=2)
        if count == len(classes) and (on == 1).all() and values[..., 1:].any():
            return count
        if picture.may_be_slices and _may_be_slices(image, count):
            return 0  # binary masks of slices, which reading refuses
        shown = values[..., :3] if count > 2 else values[..., : 2 - may_be_a_picture]
        is_grey_or_red = not (shown[..., 1:].any() and np.ptp(shown * 1, axis=2).any())
        if values.any() and not (count <= 4 and is_grey_or_red):
            return 0 if may_be_colors else count
    return 0


def _may_be_slices(image: str, count: int) -> bool:
    picture = read_picture(image)
    return picture.may_be_slices and np.asarray(picture.content).shape[2:] == (count,)
