"""Decodes label pictures and lays them on their images: the last step of reading such a set."""

import contextlib
from collections.abc import Iterable

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Label, LabelReader
from cosda_jax.data.labels import cautions, census
from cosda_jax.data.labels.cautions import Finding, Remark
from cosda_jax.data.labels.decode import decode
from cosda_jax.data.labels.shapes import Canvas
from cosda_jax.data.labels.storage import Coding, StoredLabel, read_stored_label
from cosda_jax.data.listing.names import holds_train_ids
from cosda_jax.data.listing.pairing import Sample, Samples
from cosda_jax.data.pictures.files import location
from cosda_jax.data.pictures.formats import stored_size
from cosda_jax.data.pictures.maps import gdal, grid_of
from cosda_jax.data.pictures.pixels import count_values, turned
from cosda_jax.data.prefetch import readable, spread_first, spread_over

_PLACED = Remark("Some labels are placed by their coordinates. What they do not reach is void.")


def picture_reader(samples: Samples, coding: Coding, name: str, ours: str = "") -> LabelReader:
    """Decide how the samples' label pictures encode classes, and return their reader.

    `name` and `ours` are as in `census.decide`.
    """

    def stored(sample: Sample) -> tuple[StoredLabel, Coding]:
        assert sample.label
        has_indices = coding.numbering and holds_train_ids(sample.label)
        own = Coding(coding.classes.stored_as_indices(), None, coding.ignored)
        return read_stored_label(sample.label), own if has_indices else coding

    order = spread_first(samples)
    found = readable(lambda i: census.examine(*stored(samples[i])), order, "Looking at labels")
    with contextlib.closing(found):
        storage = census.decide(found, coding, name, ours)
    labels = readable(lambda i: stored(samples[i])[0], spread_over(samples, 32))
    if not ours and (as_ids := census.as_ids(labels, coding, storage)):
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
    own, label, image = grid_of(sample.label), location(sample.label), location(sample.image)
    wanted = own and grid_of(sample.image)
    is_alike = own and wanted and have_same_proportions(own.size, wanted.size)
    if not (own and wanted) or (is_alike and wanted.covers_the_same(own)):
        return Label(turned(classes, turn), turn is not None)
    either = own.crs or wanted.crs or "EPSG:3857"  # where one is unnamed, both are in the same
    result = np.zeros(stored_size(wanted.path)[::-1], np.uint16)  # which is within the limit
    with gdal(f"Cannot place {label} on {image}") as rasterio:
        rasterio.warp.reproject(
            classes + np.uint16(1),  # 0 is then what the label does not reach
            result,
            src_transform=own.transform,
            src_crs=own.crs or either,
            dst_transform=wanted.transform,
            dst_crs=wanted.crs or either,
        )
    if not result.any():
        raise BadFileError(
            f"{label} covers {own}, but {image} covers {wanted}. Give the label of that ground, or "
            "correct the coordinates."
        )
    classes = np.where(result, result - 1, IGNORE).astype(np.uint8)
    return Label(turned(classes, turn), turn is not None, [Finding(_PLACED)])


def have_same_proportions(size: tuple[int, ...], other: tuple[int, ...], slack: float = 0) -> bool:
    """Tell whether one size is the other times one factor, up to rounding and `slack`."""
    (width, height), (larger_width, larger_height) = sorted((size, other), key=sum)
    allowed = max(larger_width, larger_height) + slack * width * larger_height
    return abs(width * larger_height - height * larger_width) <= allowed


def joined(parts: Iterable[tuple[str, Label]], blank: int) -> Label:
    """Join the labels of several files into one. Each says nothing where it holds `blank`."""
    canvas, first, findings = None, "", list[Finding]()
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
