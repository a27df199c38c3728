"""Finds the folders in which a set keeps its images and labels."""

import glob
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cosda_jax.data.listing import folders, splits
from cosda_jax.data.listing.names import masks_among, names_of, without_by_products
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


def find_images(place: Place, stand_in: str) -> list[str]:
    """Find the set's images, with any masks among them. A `stand_in` is searched instead."""
    root, split, layout, kind = place
    found = pictures_below([Path(stand_in)]) if stand_in else find_folder(layout.images, place)
    if not (found or stand_in) and layout.is_informal:
        found = _loose_images(place)
    if found:
        return without_by_products(found)
    usual = Path(stand_in or root / layout.images[0] / split)
    if stand_in or usual.is_dir() or (layout.is_informal and not folders.pictures_in(root)):
        empty = usual if stand_in or usual.is_dir() else root
        raise CosdaError(f"{empty} has no images. {folders.why_no_images(empty)}")
    present = some(sorted(child.name for child in root.iterdir())) or "nothing"
    raise CosdaError(
        f"A {kind} data set keeps its images in {usual}, which is missing ({root} holds "
        f"{present}). Check the kind, the split and the path."
    )


def find_folder(patterns: tuple[str, ...], place: Place) -> list[str]:
    """Find the split's pictures in the shallowest folders that match a pattern and hold some."""
    for depth, pattern in itertools.product(range(DEEPEST + 1), patterns):
        pictures = {
            own: splits.within(folders.pictures_in(own), place.root, place.split)
            for own in _matches(place.root, pattern, depth)
        }
        if found := [folder for folder in pictures if pictures[folder]]:
            found = [folder for folder in found if folder.name == pattern] or found
            if found[1:]:
                _require_one_set(found, place)
            return [path for own in found for path in pictures[own]]
    return []


def pictures_below(given: Sequence[Path]) -> list[str]:
    """Find the pictures in those of the `given` folders that exist."""
    paths = (path for folder in given if folder.is_dir() for path in folders.pictures_in(folder))
    return list(dict.fromkeys(paths))


def is_among_labels(path: str, root: Path, layout: Layout) -> bool:
    """Tell whether a file lies below a folder that is named as a label folder."""
    parts, names = Path(path).parent.relative_to(root).parts, "|".join(layout.labels)
    return any(re.fullmatch(names, part, re.IGNORECASE) for part in parts)


def _loose_images(place: Place) -> list[str]:
    """Return the pictures of a set that has no folder of images, unless some may be labels."""
    root, split, layout, _ = place
    labels = tuple(f"{own}{os.sep}" for own in _matches(root, "|".join(layout.labels), DEEPEST))
    pictures = splits.within(folders.pictures_in(root), root, split)
    paths = [path for path in pictures if not path.startswith(labels)]
    usual = {root, *(folder for folder in folders.subfolders(root) if splits.is_usual(folder.name))}
    stems_recur = "/" in "".join(names_of(list(set(paths) - masks_among(paths))).values())
    if not stems_recur and (split or any(Path(path).parent in usual for path in paths)):
        return paths
    # Other subfolders must be plainly alike: numbered as day1 and day2, or all of JPEG photos.
    files = splits.within(folders.files_in(root), root, split)
    others = [path for path in files if not path.startswith(labels)]
    kinds = {re.sub(r"\d+", "", os.path.dirname(p)) for p in others if not folders.is_text(p)}
    are_photos = all(path.lower().endswith((".jpg", ".jpeg", ".txt", ".md")) for path in others)
    is_named_so = re.fullmatch("|".join(layout.images), root.absolute().name, re.IGNORECASE)
    return paths if len(kinds) == 1 or are_photos or is_named_so else []


def _require_one_set(found: list[Path], place: Place) -> None:
    root, split, paths = place.root, place.split, list(map(str, found))
    are_parts = all(_is_part(folder.parent) for folder in found)
    are_of_split = split and splits.within(paths, root, split) == paths
    if (are_parts or are_of_split) and len({folder.parent for folder in found}) == len(found):
        return
    mend = "Give the path of one set, or move the other away."
    if not split and (usual := splits.usual_among([f"{path}/" for path in paths], root)):
        mend = f"Name a split, as in folder/{usual[0]}:{root}."
    raise CosdaError(f"Both {found[0]} and {found[1]} exist. {mend}")


def _is_part(folder: Path) -> bool:
    """Tell whether a folder is one of GTA5's archives, or is named after its own image."""
    own = folder.glob(f"images/{glob.escape(folder.name)}.*")
    return bool(re.fullmatch(r"\d+_(images|labels)", folder.name) or any(own))


def _matches(folder: Path, pattern: str, depth: int) -> Iterator[Path]:
    """Yield the subfolders that match `pattern`, searching `depth` further levels down."""
    for child in folders.subfolders(folder):
        if re.fullmatch(pattern, child.name, re.IGNORECASE):
            yield child
        elif depth:
            yield from _matches(child, pattern, depth - 1)
