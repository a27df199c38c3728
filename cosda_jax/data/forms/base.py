"""Defines the interface of a label form: it takes a `Query`, and returns what it `Found`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from os.path import dirname, join
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from cosda_jax.data.labels.cautions import Finding
from cosda_jax.data.labels.numberings import Numbering
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.data.listing import folders, layouts, names, pairing, splits
from cosda_jax.data.listing.layouts import Layout, Pictures, Place
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.errors import CosdaError


class Kind(NamedTuple):
    """The prefix of a data set's address, such as `gta5` in `gta5:PATH`, and what it implies."""

    name: str
    layout: Layout = layouts.INFORMAL
    numbering: Numbering | None = None  # as in `Coding`
    has_splits: bool = True
    needs_split: bool = False  # without one, the command's default is taken
    in_records: bool = False  # in TFDS records, which are too slow to scan beforehand


FOLDER = Kind("folder")


@dataclasses.dataclass(frozen=True)
class Query:
    """Describes the set to be opened, and caches the file searches that several forms need."""

    name: str  # as the user wrote it
    place: Place
    coding: Coding | None  # None if labels are not to be read
    stand_in: str = ""  # a folder that replaces the set's own images
    # These are set by a form that only selects images, as a split list does.
    left_out: frozenset[str] = frozenset()  # images of other splits
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    # Where a file of the set, such as data.yaml, says that its images and labels are.
    image_folders: tuple[Path, ...] = ()
    label_folders: tuple[Path, ...] = ()
    is_ct: bool | None = None  # whether its images are CT scans, if the set says so

    @property
    def pictures(self) -> Pictures:
        """Return the pictures in the set's image folder, or raise if it has none."""
        if isinstance(self._pictures, CosdaError):
            raise self._pictures
        return self._pictures

    @property
    def has_pictures(self) -> bool:
        """Tell whether images lie in the usual folders. An export may name other folders."""
        return not isinstance(self._pictures, CosdaError)

    @functools.cached_property
    def masks(self) -> set[str]:
        """Return the pictures among the images that are named as masks, like a_mask.png."""
        is_informal = self.place.layout.is_informal and self.has_pictures
        return names.masks_among(self.pictures.paths) if is_informal else set()

    @functools.cached_property
    def label_pictures(self) -> Pictures | None:
        """Return the pictures in the set's label folder, or None if it has none."""
        if self.label_folders:
            given = layouts.pictures_below(self.label_folders)
            return given if given.paths else None
        found = layouts.find_labels(self.place) if self.has_pictures else None
        paths = self._listed(found.paths) if found else []
        return found._replace(paths=paths or found.paths) if found else None

    @functools.cached_property
    def arrays(self) -> Pictures | None:
        """Return the .npy files in a label folder, or else those beside same-named images."""
        paths = self.documents(".npy") if self.has_pictures else []
        found = [path for path in paths if layouts.is_among_labels(path, self.place)]
        if paths and not found:
            owners = Owners(self.pictures.paths)
            found = [p for p in paths if dirname(owners.of(p) or "/") == dirname(p)]
        return Pictures(found, dirname(found[0]), []) if found else None

    @functools.cached_property
    def files(self) -> list[str]:
        """Return every file of the set, whatever its type and split."""
        return folders.files_in(self.place.root)

    def documents(self, *suffixes: str) -> list[str]:
        """Return the files of the chosen split that end in one of `suffixes`."""
        return self.of_split([path for path in self.files if path.lower().endswith(suffixes)])

    def of_split(self, paths: list[str]) -> list[str]:
        """Drop the paths that a folder, a file name or a list assigns to another split."""
        root, split = self.place.root, self.place.split
        if self.image_folders:
            own = tuple(join(folder, "") for folder in (*self.image_folders, *self.label_folders))
            return [path for path in paths if path.startswith(own) or Path(path).parent == root]
        return self._listed(splits.not_of_others(paths, root, split) if split else paths)

    def within(self, images: tuple[Path, ...], labels: tuple[Path, ...]) -> "Query":
        """Narrow the query from its split to these folders of images and of labels."""
        own = tuple(join(folder, "") for folder in (*images, *labels))
        others = (p for p in self.files if folders.is_picture(p) and not p.startswith(own))
        return dataclasses.replace(
            self,
            place=self.place._replace(split=""),
            left_out=frozenset(others),
            image_folders=images,
            label_folders=labels,
        )

    def images(self) -> Listing:
        """List the set's images as samples without labels."""
        photos = [path for path in self.pictures.paths if path not in self.masks]
        return pairing.list_images(photos, self.pictures.notes)

    @functools.cached_property
    def _pictures(self) -> Pictures | CosdaError:
        if self.image_folders and not self.stand_in:
            return layouts.pictures_below(self.image_folders)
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
    """One image's class map, with what is needed to align it with the image."""

    classes: np.ndarray  # uint8 [H, W]: indices into the coding's classes, or IGNORE
    was_turned: bool = False  # upright already, whatever its image's orientation tag says
    is_exact: bool = False  # drawn in its image's own pixels, so another size is a fault
    notice: str = ""  # a remark that holds for many of the set's labels
    findings: Sequence[Finding] = ()  # what may be wrong with this one
    # What shows that shapes lie on the upright photo. A size shows only a quarter turn.
    upright_by: Literal["certain", "size", "guess"] = "certain"

    @classmethod
    def drawn(cls, query: Query, classes: np.ndarray, notice: str = "") -> "Label":
        """Wrap an upright label that was drawn from an annotation tool's shapes.

        Its size must be its image's, unless `--source-images` replaces the images.
        """
        return cls(classes, True, not query.stand_in, notice)


class LabelReader(NamedTuple):
    """Reads the labels of one set, by a rule that was decided once for all of them."""

    read: Callable[[Sample], Label]  # called from several threads; it may raise BadFileError
    storage: Storage  # its description ends the line "Labels of SET are read as ..."


class Found(NamedTuple):
    """What a form returns for a set that it recognises: the samples, and their label reader."""

    listing: Listing
    reader: LabelReader | None = None  # None if there are no labels, or they are not to be read
    used: Sequence[str] = ()  # the files that it reads, beside each sample's image and label
    is_ct: bool | None = None  # as in the query, which `table.find` copies it from


class Form(NamedTuple):
    """One way of storing labels: a function that recognises it, and its address prefix."""

    # Returns None if the set is not stored in this form. A returned query goes to later forms.
    find: Callable[[Query], Found | Query | None]
    kind: Kind = FOLDER
