"""Matches a catalogue with the images of a set, and draws their labels.

A catalogue is one annotation file that lists many images with their shapes, as in COCO and CVAT.
"""

import contextlib
import filecmp
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from cosda_jax.data.forms.base import Found, Query
from cosda_jax.data.forms.drawing import Annotation, shape_reader
from cosda_jax.data.labels.cautions import Unused
from cosda_jax.data.labels.legend import SMALLER
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.owners import PathFinder
from cosda_jax.data.listing.pairing import Listing, list_images
from cosda_jax.errors import ContentError, CosdaError, errors_in, some

_ABSOLUTE = re.compile(r"/|\w+:/")


class Entry(NamedTuple):
    """One image of a catalogue."""

    name: str  # of its image, as the file spells it
    annotation: Annotation
    class_names: set[str]  # that its shapes use
    subset: str = ""  # a folder that its image may be in


_Entries = dict[str, list[tuple[str, Entry]]]  # by image, each with the path of its catalogue


def find(
    query: Query,
    paths: list[str],
    read: Callable[[str], list[Entry]],
    form: str,
    overlaps: str = SMALLER,
) -> Found | None:
    """Open the set that the annotation files at `paths` label. Returns None if none does.

    `read` parses one file, and finds no entries if it is of another format. `form` and `overlaps`
    are as in `shape_reader`.
    """
    if not query.coding:
        # The file may be all that tells where the images are. Its faults never stop a target.
        with contextlib.suppress(CosdaError):
            if not query.photos and (catalogues := _parsed(paths, read)):
                return Found(_listed(query, catalogues)[0])
        return None
    if not (catalogues := _parsed(paths, read)):
        return None
    images, entries = _listed(query, catalogues)
    files = {s.name: [path for path, _ in entries[str(s.image)]] for s in images.samples}
    for path in sorted(set[str]().union(*files.values())):
        with errors_in(path):  # an unknown name is no fault of one image, to be skipped
            for name in sorted({name for entry in catalogues[path] for name in entry.class_names}):
                query.legend.index(name)
    reader = shape_reader(query, lambda s: entries[str(s.image)][0][1].annotation, form, overlaps)
    return Found(images.with_labels(files, "listing"), reader)


def check_same_image(name: str, file: str, query: Query, image: str) -> None:
    """Refuse a path `name` in `file` that leads out of the set, to another picture than `image`."""
    if query.stand_in or not (".." in name or _ABSOLUTE.match(name)):
        return
    path = os.path.abspath(os.path.join(os.path.dirname(file), name))
    is_outside = not Path(path).is_relative_to(os.path.abspath(query.place.root))
    with contextlib.suppress(OSError):
        if not (is_outside and os.path.isfile(path)) or filecmp.cmp(path, image, False):
            return
    raise ContentError(
        f"names the image {name[:200]!r}, which lies outside {query.place.root} and differs from "
        f"{image}. Give a folder that holds both, or correct that path."
    )


def without_images(path: str, query: Query, names: list[str]) -> str:
    """Word the refusal of an annotation file, none of whose images `names` is in the set."""
    return (
        f"No image of {path} is in {query.stand_in or query.name}; it lists {some(names, 2)}. Put "
        "its images there or, if their folder lies outside, give one that holds both."
    )


def _parsed(paths: list[str], read: Callable[[str], list[Entry]]) -> dict[str, list[Entry]]:
    catalogues = {}
    for path in paths:
        with errors_in(path):
            if entries := read(path):
                catalogues[path] = entries
    return catalogues


def _listed(query: Query, catalogues: dict[str, list[Entry]]) -> tuple[Listing, _Entries]:
    """List the images of the split that the catalogues name, and return their entries too."""
    root, split = query.place.root, query.place.split
    pictures = query.pictures if query.stand_in else query.all_pictures
    finder, in_split = PathFinder(pictures, root), set(splits.within(pictures, root, split))
    entries, problems, notes = _Entries(), [], list[str]()
    for path, own in catalogues.items():
        # One file may serve all splits, which its subsets or else folders then tell apart.
        by_folders = not (query.stand_in or splits.names_file(path, root, split))
        missing = []
        for entry in (e for e in own if not e.subset or splits.is_named(e.subset, split)):
            name = entry.name.replace("\\", "/")
            if not (found := finder.find(name, path, entry.subset)):
                missing.append(name)
                continue
            image = found[0]
            if image in query.left_out or (by_folders and not (entry.subset or image in in_split)):
                continue
            if found[1:]:
                problems.append(f"{path} lists {name}, which may be {some(found, 2)}. Rename one.")
                continue
            with errors_in(path):
                check_same_image(name, path, query, image)
            entries.setdefault(image, []).append((path, entry))
        if missing:
            text = f"{path} labels {len(missing)} images that are not in the set"
            notes.append(f"{text}: {some(missing, 3)}.")
    if unlisted := [image for image in query.photos if image not in entries]:
        text = f"{len(unlisted)} images are not listed in {some(list(catalogues), 2)}"
        notes.append(Unused(f"{text}, and are left out: {some(unlisted, 3)}.", unlisted))
    if not (images := list_images(sorted(entries))).samples:
        path, own = next(iter(catalogues.items()))
        absent = without_images(path, query, [entry.name for entry in own])
        raise CosdaError([*problems, *images.problems, absent][0])
    return Listing(images.samples, problems + images.problems, notes), entries
