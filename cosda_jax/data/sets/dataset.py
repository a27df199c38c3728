"""Defines an open data set, and reads its samples: upright images, and labels that line up."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cosda_jax import stamps
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Label
from cosda_jax.data.forms.label_pictures import have_same_proportions
from cosda_jax.data.labels import cautions
from cosda_jax.data.labels.cautions import Finding, Remark
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.data.listing.pairing import Sample, Samples
from cosda_jax.data.pictures.bands import Bands
from cosda_jax.data.pictures.contrast import Contrast
from cosda_jax.data.pictures.decoded import QUARTER_TURNS
from cosda_jax.data.pictures.files import File, location, path_of
from cosda_jax.data.pictures.photos import Photo, read_photo
from cosda_jax.data.pictures.pixels import AnyImage, resize_label, turned
from cosda_jax.pace import FULL, Pace

_GAPS = Remark("Some images mark pixels as no data. Their labels are void there.")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Dataset:
    """An open data set: its samples, and how to read their images and labels."""

    name: str  # as the user wrote it
    samples: Samples
    classes: Classes
    coding: Coding | None = None  # None without labels. Its classes may be in another order.
    storage: Storage = Storage()  # noqa: RUF009
    contrast: Contrast = ()
    deep_images: Sequence[File] = ()  # among a sample of its images
    is_ct: bool | None = None  # if the set says what its images are
    pseudo_labelled: bool = False
    problems: Sequence[str] = ()  # one for each image that is not among the samples
    notes: Sequence[str] = ()  # warnings
    remarks: Sequence[str] = ()  # on how it is read
    allowed_stretch: float = 0  # by which a label's proportions may differ from its image's
    make_label: Callable[[Sample], Label] | None = None  # its form's, in the coding's classes
    in_records: bool = False  # as in `Kind`
    bands: Bands = ()
    pace: Pace = FULL  # of passes over the whole set, which a dry run cuts short
    warned: set[str] = field(default_factory=set)  # the kinds of flaw that the user has been told

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def labelled(self) -> bool:
        return self.coding is not None


class Example(NamedTuple):
    """A sample that has been read into memory."""

    name: str
    image: AnyImage
    label: np.ndarray | None  # class indices, at the label's own size
    notice: str = ""  # what was left out of the image


def read_label(dataset: Dataset, sample: Sample) -> Label:
    """Read a sample's label, as indices into the data set's classes."""
    assert dataset.coding and dataset.make_label
    label = dataset.make_label(sample)
    if dataset.coding.classes.names != dataset.classes.names:
        renumbering = np.full(IGNORE + 1, IGNORE, np.uint8)
        places = dataset.coding.classes.places_in(dataset.classes)
        renumbering[: len(places)] = np.array(places)
        return label._replace(classes=renumbering[label.classes])
    return label


def read_example(dataset: Dataset, index: int) -> Example:
    """Read one image and its label, aligned, with the image's no-data pixels void.

    A flaw of the label is logged if the set has not yet been warned of its kind.
    """
    example, findings = read_with_findings(dataset, index)
    if new := [finding for finding in findings if finding.text not in dataset.warned]:
        dataset.warned.update(finding.text for finding in new)
        for note in cautions.summarize(new):
            level = logging.INFO if isinstance(note, Remark) else logging.WARNING
            _log.log(level, "%s `cosda inspect` looks for more.", note)
    return example


def read_with_findings(dataset: Dataset, index: int) -> tuple[Example, list[Finding]]:
    """Read like `read_example`, but return the label's flaws in place of logging them."""
    name, image_file, label_file = sample = dataset.samples[index]
    photo = read_photo(image_file, dataset.contrast, dataset.bands)
    if label_file is None:
        return Example(name, photo.image, None, photo.notice), []
    label = read_label(dataset, sample)
    # Ours are upright, at the network's input size. Another tool's may follow the stored photo.
    is_sideways = photo.turn in QUARTER_TURNS and label.classes.shape == photo.image.size
    classes, findings = label.classes, [*label.findings]
    if is_sideways or not dataset.pseudo_labelled:
        classes = _aligned(label, photo, image_file, label_file)
        findings += [Finding(cautions.TURNED)] * (classes.shape != label.classes.shape)
    check_proportions(classes.shape[::-1], photo.image.size, sample, dataset.allowed_stretch)
    if photo.gaps is not None and photo.gaps.any():
        classes = np.where(resize_label(photo.gaps, classes.shape[::-1]), np.uint8(IGNORE), classes)
        findings.append(Finding(_GAPS))
    findings = [each._replace(where=each.where or location(image_file)) for each in findings]
    return Example(name, photo.image, classes, photo.notice), findings


def check_proportions(
    size: tuple[int, ...], image_size: tuple[int, ...], sample: Sample, slack: float = 0
) -> None:
    """Refuse a label of `size` that resizing would stretch, since it may be padded or cropped.

    What this tool wrote covers its whole image, at any size.
    """
    if have_same_proportions(size, image_size, slack) or not sample.label:
        return
    if not stamps.stamps_in(path_of(sample.label)):
        raise BadFileError(
            f"{location(sample.label)} is {size[0]}x{size[1]}, which has not the proportions of "
            f"its image of {image_size[0]}x{image_size[1]}. If it was padded or cropped, undo "
            "that. If it was stretched, resize it to the image's size."
        )


def _aligned(label: Label, photo: Photo, image_file: File, label_file: File) -> np.ndarray:
    """Turn a label to match its upright photo, or refuse one that cannot be matched."""
    height, width = label.classes.shape
    agreement = np.sign(width - height) * np.sign(photo.image.width - photo.image.height)
    if photo.turn is not None and not label.was_turned:
        if photo.turn not in QUARTER_TURNS or agreement == 0:
            raise BadFileError(
                f"{location(image_file)} is turned by its EXIF orientation, and nothing shows "
                f"whether {location(label_file)} follows it. Save both upright, without the tag."
            )
        return label.classes if agreement > 0 else turned(label.classes, photo.turn)
    if agreement < 0:
        raise BadFileError(
            f"{location(label_file)} is {width}x{height} but its image is {photo.image.width}x"
            f"{photo.image.height}, so one seems rotated. Save both upright."
        )
    return label.classes
