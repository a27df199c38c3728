"""Matches a catalogue with the images of a set, and draws their labels.

A catalogue is one annotation file that lists many images with their shapes, as in COCO and CVAT.
"""

import contextlib
import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.labels.legend import Legend, only_boxes
from cosda_jax.data.labels.shapes import Canvas, ShapeError, checked_size, errors_in
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.listing.pairing import Listing, Unused, list_images
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.formats import upright_size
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
    """A parsed annotation file, with the function that draws its shapes."""

    path: str
    entries: list[Entry]
    used_names: set[str]
    has_only_boxes: bool
    draw: Callable[[Canvas, Any, Legend], str]  # an entry's shapes; returns what it left out


def find(
    query: Query,
    paths: list[str],
    read: Callable[[str], Catalogue | None],
    form: str,
    overlaps: str,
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
                return Found(list_images(sorted(entries), _merged(query, paths, list(entries))))
    return None


def check_inside(name: str, file: str, query: Query) -> None:
    """Refuse an image path that leaves the set: an image of that name inside may be another."""
    if ".." not in name and not _ABSOLUTE.match(name):
        return
    root = os.path.abspath(query.place.root)
    path = os.path.abspath(os.path.join(os.path.dirname(file), name))
    # A full path of the machine that it was exported on leads nowhere here, and misleads no one.
    is_foreign = _ABSOLUTE.match(name) and ".." not in name.split("/") and not os.path.exists(name)
    if not is_foreign and not Path(path).is_relative_to(root):
        raise ShapeError(
            f"names the image {name[:200]!r}, which lies outside {query.place.root}. Give a "
            "folder that holds both, or mend that path."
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

    def read(sample: Sample) -> Label:
        catalogue, entry = entries[str(sample.image)]
        with errors_in(f"{catalogue.path}, for {entry.name[:200]},"):
            is_sized = bool(entry.width or entry.height)
            size = checked_size(entry.width, entry.height) if is_sized else None
            canvas = Canvas(size or upright_size(sample.image), legend.blank)
            left_out = catalogue.draw(canvas, entry.shapes, legend)
        return Label.drawn(query, *legend.finish(canvas.pixels()), left_out)

    images = list_images(sorted(entries), notes + _merged(query, list(used), list(entries)))
    listed = (images.samples[index] for index in range(len(images.samples)))
    samples = [Sample(name, image, entries[str(image)][0].path) for name, image, _ in listed]
    are_boxes = all(catalogue.has_only_boxes for catalogue in used.values())
    storage = legend.storage(form, overlaps, only_boxes(query.name) * are_boxes)
    listing = Listing(samples, problems + images.problems, images.notes)
    return Found(listing, LabelReader(read, storage))


def _by_image(
    query: Query, catalogues: list[Catalogue]
) -> tuple[dict[str, tuple[Catalogue, Entry]], list[str], list[str]]:
    """Match entries with image files. Returns the entries by path, the problems and the notes."""
    root, split = query.place.root, query.place.split
    pictures = query.pictures.paths if query.stand_in else list(filter(is_picture, query.files))
    by_stem: dict[str, list[str]] = {}
    for path in pictures:
        by_stem.setdefault(_key(path), []).append(path)
    entries: dict[str, tuple[Catalogue, Entry]] = {}
    problems, notes, doubled = [], list[str](), set()
    for catalogue in catalogues:
        has_split = not split or splits.names_file(catalogue.path, root, split)
        others = query.left_out
        if not (has_split or query.stand_in):  # one file for all splits, which folders tell apart
            others = frozenset(pictures).difference(splits.within(pictures, root, split))
        missing = []
        with errors_in(catalogue.path, CosdaError):
            for entry in catalogue.entries:
                name = entry.name.replace("\\", "/")
                check_inside(name, catalogue.path, query)
                # CVAT names a video's frames without an ending.
                found = by_stem.get(_key(name)) or by_stem.get(_key(f"{name}.png"), [])
                found = _likeliest(found, name, entry, catalogue, query) if found[1:] else found
                of_split = not entry.subset or splits.is_named(entry.subset, split)
                if not found:
                    missing += [name] * of_split
                elif not of_split or found[0] in (query.left_out if entry.subset else others):
                    continue
                elif found[1:]:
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
            notes.append(Unused(f"{text}: {some(missing, 3)}."))
    if unlisted := _unlisted(query, pictures, entries):
        notes.append(
            f"{len(unlisted)} images are not listed in {some([c.path for c in catalogues], 2)}, "
            f"and are left out: {some(unlisted, 3)}."
        )
    for path in sorted(doubled):
        problems.append(f"{entries.pop(path)[0].path} has several entries for {path}. Keep one.")
    return entries, problems, notes


def _unlisted(query: Query, pictures: list[str], entries: dict[str, Any]) -> list[str]:
    others = [path for path in pictures if path not in entries and path not in query.left_out]
    folders = set(map(os.path.dirname, entries)) if others else set()
    return [path for path in others if os.path.dirname(path) in folders]


def _key(path: str) -> str:
    name = _slashed(path).rpartition("/")[2]
    return _folded(name.rpartition(".")[0] or name)


def _slashed(path: str) -> str:
    """Use forward slashes, as catalogues do, also on Windows."""
    return path.replace(os.sep, "/")


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def _likeliest(
    paths: list[str], name: str, entry: Entry, catalogue: Catalogue, query: Query
) -> list[str]:
    """Of pictures with one stem, keep those that best fit the entry's path, folder and split."""
    root, parts = query.place.root, _folded(name).split("/")[::-1]
    words = splits.words_of(catalogue.path, root) | {splits.split_named(entry.subset)}

    def fit(path: str) -> tuple[int, ...]:
        slashed = _slashed(path)
        same = [a == b for a, b in zip(parts, _folded(slashed).split("/")[::-1], strict=False)]
        near = os.path.commonpath([os.path.abspath(p) for p in (path, catalogue.path)])
        shared = splits.words_of(os.path.dirname(path) + "/", root) & words
        return [*same, False].index(False), slashed.endswith(name), len(near), len(shared)

    fits = list(map(fit, paths))
    return [path for path, own in zip(paths, fits, strict=True) if own == max(fits)]


def _merged(query: Query, paths: list[str], images: list[str]) -> list[str]:
    root = query.place.root
    usual = [s for s in splits.USUAL if any(splits.names_file(path, root, s) for path in paths)]
    usual = usual if usual[1:] else splits.usual_among(images, root)
    is_merged = usual[1:] and not (query.place.split or query.left_out or query.notes)
    return [splits.merged(usual, root)] if is_merged else []
