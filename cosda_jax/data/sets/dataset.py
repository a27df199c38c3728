"""Defines the record that describes an open data set, whatever its label form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from cosda_jax.classes import Classes
from cosda_jax.data.forms.base import Label
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.data.listing.samples import Sample, Samples
from cosda_jax.data.pictures.bands import Bands
from cosda_jax.data.pictures.contrast import Contrast
from cosda_jax.data.pictures.files import File
from cosda_jax.pace import FULL, Pace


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
