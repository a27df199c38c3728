"""What a label form is asked, and what it answers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosda_jax.data.labels.numberings import Numbering
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.data.listing import layouts, names, pairing
from cosda_jax.data.listing.layouts import Layout, Pictures, Place
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample


class Kind(NamedTuple):
    """What a user writes before a path. Several forms may share one."""

    name: str
    layout: Layout = layouts.INFORMAL
    numbering: Numbering | None = None  # as in `Coding`
    has_splits: bool = True
    needs_split: bool = False  # without one, the command's default is taken
    in_records: bool = False  # so its images are too dear to look over beforehand


FOLDER = Kind("folder")


@dataclasses.dataclass(frozen=True)
class Query:
    """A set to be opened. Its pictures are searched for once, however many forms ask."""

    name: str  # as the user wrote it
    place: Place
    coding: Coding | None  # None if labels are not to be read
    stand_in: str = ""  # a folder that replaces the set's own images

    @functools.cached_property
    def pictures(self) -> Pictures:
        return layouts.find_images(self.place, self.stand_in)

    @functools.cached_property
    def masks(self) -> set[str]:
        """The pictures that are named as the labels of others."""
        return names.masks_among(self.pictures.paths) if self.place.layout.is_informal else set()

    def images(self) -> Listing:
        photos = [path for path in self.pictures.paths if path not in self.masks]
        return pairing.list_images(photos, self.pictures.notes)


class Label(NamedTuple):
    classes: np.ndarray  # uint8 [H, W]: indices into the coding's classes, or IGNORE
    was_turned: bool = False  # upright already, whatever its image's orientation tag says


class LabelReader(NamedTuple):
    """How one set's labels are made, decided once for all of them."""

    read: Callable[[Sample], Label]  # called from several threads; it may raise BadFileError
    storage: Storage  # its description ends the line "Labels of SET are read as ..."


class Found(NamedTuple):
    listing: Listing
    reader: LabelReader | None = None  # None if there are no labels, or they are not to be read


class Form(NamedTuple):
    find: Callable[[Query], Found | None]  # None if the set is not stored in this form
    kind: Kind = FOLDER
