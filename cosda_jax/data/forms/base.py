"""What a label form is asked, and what it answers."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from os.path import dirname
from typing import NamedTuple

import numpy as np

from cosda_jax.data.labels.numberings import Numbering
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.data.listing import folders, layouts, names, pairing, splits
from cosda_jax.data.listing.layouts import Layout, Pictures, Place
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.errors import CosdaError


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
    # What a form that only narrows the set has found.
    left_out: frozenset[str] = frozenset()  # images of other splits
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def pictures(self) -> Pictures:
        if isinstance(self._pictures, CosdaError):
            raise self._pictures
        return self._pictures

    @property
    def has_pictures(self) -> bool:
        """Whether they lie where its layout has them. An export may say where else they are."""
        return not isinstance(self._pictures, CosdaError)

    @functools.cached_property
    def masks(self) -> set[str]:
        """The pictures that are named as the labels of others."""
        is_informal = self.place.layout.is_informal and self.has_pictures
        return names.masks_among(self.pictures.paths) if is_informal else set()

    @functools.cached_property
    def label_pictures(self) -> Pictures | None:
        """Those in its folder of labels."""
        found = layouts.find_labels(self.place) if self.has_pictures else None
        paths = self._listed(found.paths) if found else []
        return found._replace(paths=paths or found.paths) if found else None

    @functools.cached_property
    def arrays(self) -> Pictures | None:
        """The .npy files in a folder of labels, or else those beside images of their names."""
        paths = self.documents(".npy") if self.has_pictures else []
        found = [path for path in paths if layouts.is_among_labels(path, self.place)]
        if paths and not found:
            owners = Owners(self.pictures.paths)
            found = [p for p in paths if dirname(owners.of(p) or "/") == dirname(p)]
        return Pictures(found, dirname(found[0]), []) if found else None

    @functools.cached_property
    def files(self) -> list[str]:
        """Of every kind and every split."""
        return folders.files_in(self.place.root)

    def documents(self, *suffixes: str) -> list[str]:
        return self.of_split([path for path in self.files if path.lower().endswith(suffixes)])

    def of_split(self, paths: list[str]) -> list[str]:
        """Without those that a folder, their name or a list gives to another split."""
        root, split = self.place.root, self.place.split
        return self._listed(splits.not_of_others(paths, root, split) if split else paths)

    def images(self) -> Listing:
        photos = [path for path in self.pictures.paths if path not in self.masks]
        return pairing.list_images(photos, self.pictures.notes)

    @functools.cached_property
    def _pictures(self) -> Pictures | CosdaError:
        try:
            found = layouts.find_images(self.place, self.stand_in)
        except CosdaError as error:
            return error
        if not self.left_out:
            return found
        masks = names.masks_among(found.paths)
        photos = [path for path in found.paths if path not in masks]
        owners = Owners(photos)
        gone = self.left_out | {path for path in masks if owners.of(path) in self.left_out}
        return found._replace(paths=[path for path in found.paths if path not in gone])

    def _listed(self, paths: list[str]) -> list[str]:
        if not self.left_out:
            return paths
        owners = Owners([*self.left_out, *(p for p in self.pictures.paths if p not in self.masks)])
        return [path for path in paths if owners.of(path) not in self.left_out]


class Label(NamedTuple):
    classes: np.ndarray  # uint8 [H, W]: indices into the coding's classes, or IGNORE
    was_turned: bool = False  # upright already, whatever its image's orientation tag says
    is_exact: bool = False  # drawn in its image's own pixels, so another size is a fault
    notice: str = ""  # what was left out of it, or is in doubt

    @classmethod
    def drawn(cls, query: Query, classes: np.ndarray, *notices: str) -> "Label":
        """From an annotation tool, which shows photos upright. Stand-ins may have any size."""
        return cls(classes, True, not query.stand_in, " ".join(filter(None, notices)))


class LabelReader(NamedTuple):
    """How one set's labels are made, decided once for all of them."""

    read: Callable[[Sample], Label]  # called from several threads; it may raise BadFileError
    storage: Storage  # its description ends the line "Labels of SET are read as ..."


class Found(NamedTuple):
    listing: Listing
    reader: LabelReader | None = None  # None if there are no labels, or they are not to be read
    used: Sequence[str] = ()  # the files that it reads, beside each sample's image and label


class Form(NamedTuple):
    # None if the set is not stored in this form, or a narrower query for the forms below it.
    find: Callable[[Query], Found | Query | None]
    kind: Kind = FOLDER
