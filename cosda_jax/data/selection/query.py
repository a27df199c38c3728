"""Describes the set that is being opened, and finds its images and label files."""

import dataclasses
import functools
from os.path import dirname, join
from pathlib import Path

from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.listing import channels, folders, layouts, names, pairing, splits
from cosda_jax.data.listing.layouts import Place
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.errors import CosdaError


@dataclasses.dataclass(frozen=True)
class Query:
    """Describes the set to be opened, and caches the file searches that several forms need."""

    name: str  # as the user wrote it
    place: Place
    coding: Coding | None  # None if labels are not to be read
    files: list[str]  # all that lie in the set, of any type and split
    stand_in: str = ""  # a folder that replaces the set's own images
    # The rest is set by `descriptions.select`.
    described_by: list[str] = dataclasses.field(default_factory=list)  # the files that it read
    notes: list[str] = dataclasses.field(default_factory=list)
    left_out: frozenset[str] = frozenset()  # files that a list or such folders give to other splits
    problems: tuple[str, ...] = ()
    # Where a file of the set, such as data.yaml, says that its images and labels are.
    image_folders: tuple[Path, ...] = ()
    label_folders: tuple[Path, ...] = ()
    is_ct: bool | None = None  # whether its images are CT scans, if the set says so

    @functools.cached_property
    def legend(self) -> Legend:
        """Return what matches the names of shapes and masks with the classes."""
        assert self.coding
        return Legend(self.coding)

    @functools.cached_property
    def pictures(self) -> list[str]:
        """Return the pictures in the set's image folder: none, if no folder has a usual name."""
        if self.image_folders and not self.stand_in:
            return layouts.pictures_below(self.image_folders)
        try:
            return self.kept(layouts.find_images(self.place, self.stand_in))
        except CosdaError:  # an export may name other folders; if none does, `images` raises
            return []

    @functools.cached_property
    def all_pictures(self) -> list[str]:
        """Return the pictures among all of the set's files, of any folder and split."""
        return list(filter(folders.is_picture, self.files))

    @functools.cached_property
    def masks(self) -> set[str]:
        """Return the pictures among the images that are named as masks, like a_mask.png."""
        return names.masks_among(self.pictures) if self.place.layout.is_informal else set()

    @functools.cached_property
    def photos(self) -> list[str]:
        """Return the pictures among the images that are no masks."""
        return [path for path in self.pictures if path not in self.masks]

    @functools.cached_property
    def owners(self) -> Owners:
        """Return the index that tells which photo a file is named after."""
        return Owners(sample.name for sample in self._listing.samples)

    @functools.cached_property
    def cases(self) -> Listing | None:
        """Return the images that channel files make up, or None if there are no such files."""
        if not (cases := channels.group_channels(self.photos)):
            return None
        labelled = set(map(names.stem_of, self.label_pictures))
        if labelled.issuperset(map(names.stem_of, self.photos)):
            return None  # each file has a label of its own, so the numbers are no channels
        if not cases.samples:
            raise CosdaError(cases.problems[0])
        return cases

    @functools.cached_property
    def label_files(self) -> list[str]:
        """Return the label folder's pictures, or else the masks by the images, or arrays."""
        return self.label_pictures or sorted(self.masks) or self.arrays

    @functools.cached_property
    def label_pictures(self) -> list[str]:
        """Return the pictures in the set's label folder."""
        if not self.photos:
            return []
        if self.label_folders:
            return layouts.pictures_below(self.label_folders)
        return self.kept(layouts.find_folder(self.place.layout.labels, self.place))

    @functools.cached_property
    def arrays(self) -> list[str]:
        """Return the .npy files in a label folder, or else those beside same-named images."""
        paths = self.documents(".npy") if self.photos else []
        found = [p for p in paths if layouts.is_among_labels(p, self.place.root, self.place.layout)]
        beside = set(map(dirname, self.photos))
        return found or [p for p in paths if dirname(p) in beside and self.owners.of(p)]

    def documents(self, *suffixes: str) -> list[str]:
        """Return the files of the chosen split that end in one of `suffixes`."""
        return self.of_split([path for path in self.files if path.lower().endswith(suffixes)])

    def of_split(self, paths: list[str]) -> list[str]:
        """Drop the paths that a folder, a file name or a list assigns to another split."""
        root, split = self.place.root, self.place.split
        return self.kept(splits.not_of_others(paths, root, split) if split else paths)

    def kept(self, paths: list[str]) -> list[str]:
        """Drop the paths that are left out."""
        return [path for path in paths if path not in self.left_out]

    def within(self, images: tuple[Path, ...], labels: tuple[Path, ...]) -> "Query":
        """Narrow the query from its split to these folders, and the documents in its root."""
        own = tuple(join(folder, "") for folder in (*images, *labels))
        root = self.place.root
        others = (p for p in self.files if folders.is_picture(p) or Path(p).parent != root)
        left_out = frozenset(path for path in others if not path.startswith(own))
        return dataclasses.replace(
            self.of(""), left_out=left_out, image_folders=images, label_folders=labels
        )

    def images(self) -> Listing:
        """List the set's images as samples without labels."""
        if self.photos:
            return self._listing
        return pairing.list_images(layouts.find_images(self.place, self.stand_in))

    @functools.cached_property
    def _listing(self) -> Listing:
        return self.cases or pairing.list_images(self.photos)

    def of(self, split: str) -> "Query":
        """Return the query for another split of the set, or for all of it."""
        return dataclasses.replace(self, place=self.place._replace(split=split))
