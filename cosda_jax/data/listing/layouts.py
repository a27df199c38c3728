"""Finds the folders in which a set keeps its images and labels."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cosda_jax.data.listing import splits
from cosda_jax.data.listing.folders import (
    files_in,
    has_own_pictures,
    is_text,
    pictures_in,
    subfolders,
    why_no_images,
)
from cosda_jax.data.listing.names import without_by_products
from cosda_jax.errors import CosdaError, some


class Layout(NamedTuple):
    """The names of a set's image and label folders, as regular expressions in any letter case.

    An earlier pattern that matches a folder wins over later ones.
    """

    images: tuple[str, ...]
    labels: tuple[str, ...]
    usual_labels: str  # where a user is told to put them
    is_informal: bool = False  # images may lie loose, and masks among them


class Place(NamedTuple):
    """Where to look for a set: its root folder, split and layout."""

    root: Path
    split: str
    layout: Layout
    kind: str  # for messages


INFORMAL = Layout(
    (
        "images",
        f"{splits.PREFIX}?(images?|imgs?)|img_dir|images_png|JPEGImages|rgb|rgb_anon|photos"
        "|leftImg8bit",
    ),
    (
        "labels",
        # Beside these, "mask" is DRIVE's field of view and "annotations" holds boxes.
        "SegmentationClass|masks_machine|1st_manual|manual1?",
        f"{splits.PREFIX}?(labels?|masks?|gt|annot)|ann|ann_dir|annotations?|masks_png|gtFine"
        "|ground[_ ]?truths?|segs?|segmentations?",
    ),
    usual_labels="labels",
    is_informal=True,
)
DEEPEST = 3  # as in unzipped/train/rural/images
_PART = re.compile(r"\d+_(images|labels)")  # GTA5 comes in ten archives of each


class Pictures(NamedTuple):
    """The picture files that were found, and their folder for messages."""

    paths: list[str]
    where: str


def find_images(place: Place, stand_in: str) -> Pictures:
    """Find the set's images, with any masks among them. A `stand_in` is searched instead."""
    if stand_in:
        found = Pictures(list(pictures_in(Path(stand_in))), stand_in)
    else:
        found = _own_images(place)
    if not found.paths:
        raise CosdaError(f"{found.where} has no images. {why_no_images(Path(found.where))}")
    return found._replace(paths=without_by_products(found.paths))


def find_labels(place: Place) -> Pictures | None:
    """Find the pictures in the set's label folder. Returns None if it has no such folder."""
    folders = _folders_named(place.layout.labels, place)
    return Pictures(_pictures(folders, place), some(folders, 2)) if folders else None


def pictures_below(folders: Sequence[Path]) -> Pictures:
    """Find the pictures in those of `folders` that exist."""
    paths = (path for folder in folders if folder.is_dir() for path in pictures_in(folder))
    return Pictures(list(dict.fromkeys(paths)), some(folders, 2))


def is_among_labels(path: str, root: Path, layout: Layout) -> bool:
    """Tell whether a file lies below a folder that is named as a label folder."""
    folders, names = Path(path).parent.relative_to(root).parts, "|".join(layout.labels)
    return any(re.fullmatch(names, folder, re.IGNORECASE) for folder in folders)


def _own_images(place: Place) -> Pictures:
    root, split, layout, kind = place
    patterns = layout.images
    folders = _folders_named(patterns, place)
    paths = _pictures(folders, place)
    if not folders and layout.is_informal and (paths := _loose_images(place)):
        folders = [root]
    if not folders and not split and (root / patterns[0]).is_dir():
        return Pictures([], str(root / patterns[0]))
    if not folders:
        if not any(pictures_in(root)) and layout.is_informal:
            return Pictures([], str(root))
        present = some(sorted(child.name for child in root.iterdir())) or "nothing"
        raise CosdaError(
            f"A {kind} data set keeps its images in {root / patterns[0] / split}, which is "
            f"missing ({root} holds {present}). Check the kind, the split and the path."
        )
    return Pictures(paths, some(folders, 2))


def _loose_images(place: Place) -> list[str]:
    """Return the pictures in the set's own folder, its splits' folders, or its only such folder."""
    root, split = place.root, place.split
    patterns = "|".join(place.layout.labels)
    labels = tuple(f"{folder}{os.sep}" for folder in _matches(root, patterns, DEEPEST))
    inner = [folder for folder in subfolders(root) if splits.is_usual(folder.name)]
    paths = [path for path in _pictures([root], place) if not path.startswith(labels)]
    if split or any(map(has_own_pictures, (root, *inner))):
        return paths
    others = (p for p in files_in(root) if not (is_text(p) or p.startswith(labels)))
    return paths if len(set(map(os.path.dirname, others))) == 1 else []


def _pictures(folders: list[Path], place: Place) -> list[str]:
    root, split = place.root, place.split
    paths = [path for folder in folders for path in pictures_in(folder)]
    return splits.within(paths, root, split) if split else paths


def _folders_named(patterns: tuple[str, ...], place: Place) -> list[Path]:
    """Return the shallowest folders that match a pattern and hold pictures of the split."""
    for depth, pattern in itertools.product(range(DEEPEST + 1), patterns):
        found = [
            folder
            for folder in _matches(place.root, pattern, depth)
            if any(_pictures([folder], place) if place.split else pictures_in(folder))
        ]
        found = [folder for folder in found if folder.name == pattern] or found
        if found[1:]:
            _require_one_set(found, place)
        if found:
            return found
    return []


def _require_one_set(folders: list[Path], place: Place) -> None:
    root, split = place.root, place.split
    are_parts = all(_PART.fullmatch(folder.parent.name) for folder in folders)
    are_of_split = split and len(splits.within(list(map(str, folders)), root, split)) == len(
        folders
    )
    if (are_parts or are_of_split) and len({folder.parent for folder in folders}) == len(folders):
        return
    mend = "Give the path of one set, or move the other away."
    if not split and (usual := splits.usual_among([f"{folder}/" for folder in folders], root)):
        mend = f"Name a split, as in folder/{usual[0]}:{root}."
    raise CosdaError(f"Both {folders[0]} and {folders[1]} exist. {mend}")


def _matches(folder: Path, pattern: str, depth: int) -> Iterator[Path]:
    """Yield the subfolders that match `pattern`, searching `depth` further levels down."""
    for child in subfolders(folder):
        if re.fullmatch(pattern, child.name, re.IGNORECASE):
            yield child
        elif depth:
            yield from _matches(child, pattern, depth - 1)
