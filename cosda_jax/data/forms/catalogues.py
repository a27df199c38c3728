"""Matches a catalogue with the images of a set, and draws their labels.

A catalogue is one annotation file that lists many images with their shapes, as in COCO and CVAT.
"""

import contextlib
import filecmp
import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import Coordinates, Drawer
from cosda_jax.data.labels.cautions import Unused
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas, ShapeError, checked_size, errors_in
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.listing.named_paths import PathFinder
from cosda_jax.data.listing.pairing import Listing, list_images
from cosda_jax.data.listing.samples import Sample
from cosda_jax.errors import CosdaError, some

_ABSOLUTE = re.compile(r"/|\w+:/")


class Entry(NamedTuple):
    """One image of a catalogue, with its shapes in the format's own representation."""

    name: str  # of its image, as the file spells it
    width: Any  # both empty if the file does not say
    height: Any
    shapes: Any
    subset: str = ""  # a folder that its image may be in


class Catalogue(NamedTuple):
    """A parsed annotation file, with the function that draws an entry's shapes."""

    path: str
    entries: list[Entry]
    used_names: set[str]
    draw: Callable[[Any, Legend, Canvas], None]
    coordinates: Coordinates = "pixels"


def find(
    query: Query,
    paths: list[str],
    read: Callable[[str], Catalogue | None],
    form: str,
    overlaps: str = "the smaller wins",
) -> Found | None:
    """Open the set that the annotation files at `paths` label. Returns None if none does.

    `read` parses one file, or returns None if it is of another format. `form` names the format and
    `overlaps` its rule for overlapping shapes, both for the line that `inspect` prints.
    """
    if query.coding:
        return _labelled(query, _catalogues(paths, read), Legend(query.coding), form, overlaps)
    # The file may be all that tells where the images are. Its faults never stop a target.
    if paths and not query.has_pictures:
        with contextlib.suppress(CosdaError):
            if entries := _by_image(query, _catalogues(paths, read))[0]:
                return Found(list_images(sorted(entries)))
    return None


def check_inside(name: str, file: str, query: Query, image: str = "") -> None:
    """Refuse an image path in `file` that leaves the set, unless `image` can stand for it.

    `image` is the set's picture of that name. It can unless the path leads to a different file.
    """
    if ".." not in name and not _ABSOLUTE.match(name):
        return
    path = os.path.abspath(os.path.join(os.path.dirname(file), name))
    if Path(path).is_relative_to(os.path.abspath(query.place.root)):
        return
    if image:
        with contextlib.suppress(OSError):
            if query.stand_in or not os.path.isfile(path) or filecmp.cmp(path, image, False):
                return
    differs = f" and differs from {image}" if image else ""
    raise ShapeError(
        f"names the image {name[:200]!r}, which lies outside {query.place.root}{differs}. Give a "
        "folder that holds both, or correct that path."
    )


def _catalogues(paths: list[str], read: Callable[[str], Catalogue | None]) -> list[Catalogue]:
    found: list[Catalogue] = []
    for path in paths:
        with errors_in(path, CosdaError):
            found += filter(None, [read(path)])
    return found


def _labelled(
    query: Query, catalogues: list[Catalogue], legend: Legend, form: str, overlaps: str
) -> Found | None:
    if not catalogues:
        return None
    entries, problems, notes = _by_image(query, catalogues)
    if not entries:
        first, where = catalogues[0], query.stand_in or query.name
        with errors_in(first.path, CosdaError):
            for entry in first.entries[: not problems]:
                check_inside(entry.name.replace("\\", "/"), first.path, query)
        raise CosdaError(
            problems[0]
            if problems
            else f"No image of {first.path} is in {where}; it lists "
            f"{some([entry.name for entry in first.entries], 2) or 'none'}. Put its images there."
        )
    used = {catalogue.path: catalogue for catalogue, _ in entries.values()}
    for catalogue in used.values():
        with errors_in(catalogue.path, CosdaError):
            for name in sorted(catalogue.used_names):
                legend.index(name)

    drawer = Drawer(query, legend)

    def read(sample: Sample) -> Label:
        catalogue, entry = entries[str(sample.image)]
        with errors_in(f"{catalogue.path}, for {entry.name[:200]},"):
            is_sized = bool(entry.width or entry.height)
            size = checked_size(entry.width, entry.height) if is_sized else None
            draw = functools.partial(catalogue.draw, entry.shapes, legend)
            return drawer.label(sample, draw, size, catalogue.coordinates)

    images = list_images(sorted(entries))
    samples = [s._replace(label=entries[str(s.image)][0].path) for s in images.samples]
    storage = legend.storage(form, overlaps)
    return Found(Listing(samples, problems + images.problems, notes), LabelReader(read, storage))


def _by_image(
    query: Query, catalogues: list[Catalogue]
) -> tuple[dict[str, tuple[Catalogue, Entry]], list[str], list[str]]:
    """Match entries with image files. Returns the entries by path, the problems and the notes."""
    root, split = query.place.root, query.place.split
    pictures = query.pictures.paths if query.stand_in else list(filter(is_picture, query.files))
    finder = PathFinder(pictures, root)
    of_others = frozenset(pictures).difference(
        splits.within(pictures, root, split) if split else ()
    )
    entries: dict[str, tuple[Catalogue, Entry]] = {}
    problems, notes, doubled = [], list[str](), set()
    for catalogue in catalogues:
        has_split = not split or splits.names_file(catalogue.path, root, split)
        # One file may serve all splits, which folders then tell apart.
        others = query.left_out if has_split or query.stand_in else of_others
        missing = []
        with errors_in(catalogue.path, CosdaError):
            for entry in catalogue.entries:
                name = entry.name.replace("\\", "/")
                found = finder.find(name, catalogue.path, entry.subset)
                if len(found) == 1:
                    check_inside(name, catalogue.path, query, found[0])
                of_split = not entry.subset or splits.is_named(entry.subset, split)
                if not found:
                    missing += [name] * of_split
                elif not of_split or found[0] in (query.left_out if entry.subset else others):
                    continue
                elif len(found) > 1:
                    problems.append(
                        f"{catalogue.path} lists {name}, which may be {found[0]} or {found[1]}. "
                        "Rename or remove one."
                    )
                elif found[0] not in entries:
                    entries[found[0]] = catalogue, entry
                elif (other := entries[found[0]][0]) is not catalogue:
                    raise CosdaError(
                        f"Both {other.path} and {catalogue.path} label {found[0]}. Keep one of "
                        "them in the set."
                    )
                else:
                    doubled.add(found[0])
        if missing:
            text = f"{catalogue.path} labels {len(missing)} images that are not in the set"
            notes.append(f"{text}: {some(missing, 3)}.")
    if unlisted := [path for path in query.photos if path not in entries]:
        text = f"{len(unlisted)} images are not listed in {some([c.path for c in catalogues], 2)}"
        notes.append(Unused(f"{text}, and are left out: {some(unlisted, 3)}.", unlisted))
    for path in sorted(doubled):
        problems.append(f"{entries.pop(path)[0].path} has several entries for {path}. Keep one.")
    return entries, problems, notes
