"""Names every file of a set that was not read, whatever its format."""

import dataclasses
import logging
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from cosda_jax.class_files import is_classes_file
from cosda_jax.data.forms.base import Found
from cosda_jax.data.labels.cautions import Remark, Unused
from cosda_jax.data.listing import folders, layouts, names, splits
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.pictures.formats import other_volume
from cosda_jax.data.pictures.maps import sidecars_of
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError, some

_HARMLESS = re.compile(
    r"(readme|licen[cs]e|copying|citation|changelog)([._-].*)?|.*\.(md|cache)", re.I
)
_MOST_NAMED = 24

_log = logging.getLogger(__name__)


def notes_on_set(query: Query, found: Found) -> list[str]:
    """Name the set's files that neither the selection nor the form has read."""
    root, coding = query.place.root, query.coding
    read = {*query.photos, *query.left_out, *found.used}
    described = set(map(os.path.abspath, query.described_by))  # some were found from above
    read.update(path for path in query.files if described and os.path.abspath(path) in described)
    read.update(path_of(file) for _, *files in found.listing.samples for file in files)
    read.update(*(note.paths for note in found.listing.notes if isinstance(note, Unused)))
    if not (others := [path for path in query.files if path not in read]):
        return []
    # Files of the splits that were not asked for are not named.
    of_split = set(query.of_split(others))
    rest = (path for path in others if path not in of_split and not query.left_out)
    of_none = {path for path in rest if splits.words_of(path, root).isdisjoint(splits.USUAL)}
    replaced = set(dataclasses.replace(query, stand_in="").photos if query.stand_in else ())
    image_folders = set(map(os.path.dirname, query.photos))
    # A label and its *_labelTrainIds twin say the same.
    frames = names.by_frame(query.all_pictures).values()
    twins = {path for own in frames if any(map(names.holds_train_ids, own)) for path in own}

    def is_expected(path: str) -> bool:
        if path in of_none or (query.place.split and not query.photos and folders.is_picture(path)):
            return True  # it may belong to another split
        if not query.place.layout.is_informal and (found.reader or not coding):
            return os.path.dirname(path) not in image_folders  # public sets come with much else
        if not coding:
            is_label = path in query.masks or Path(path).parent in query.label_folders
            return is_label or _may_hold_labels(path, root)
        is_twin = names.is_beside_a_label(path) or path in twins
        if path in replaced or (found.reader and is_twin):
            return True
        is_loose = Path(path).parent == root and not (
            folders.is_picture(path) or query.owners.of(path)
        )
        return is_loose and is_classes_file(path, coding.classes)

    return _notes_on([p for p in others if p in of_split or p in of_none], read, is_expected)


class _Spare(Unused, Remark):
    """A remark that files were not read, as was to be expected."""


def _notes_on(
    files: list[str], read: Iterable[str], is_expected: Callable[[str], bool]
) -> list[str]:
    """Return a warning that names the `files` that were not `read`, and a remark on those expected.

    A README is always expected. The sidecars of a picture that was read count as read.
    """
    known = set(read)
    beside = {os.path.dirname(path) for path in files if path not in known}
    known.update(*[sidecars_of(path) for path in known if os.path.dirname(path) in beside and path])
    expected, others = list[str](), list[str]()
    for path in (path for path in files if path not in known):
        is_harmless = _HARMLESS.fullmatch(os.path.basename(path)) or is_expected(path)
        (expected if is_harmless else others).append(path)
    notes: list[str] = []
    if expected:
        notes.append(_Spare(f"Not needed, and not read: {_each_kind(expected, 4)}.", expected))
    if others:
        volumes = filter(None, map(other_volume, others[:_MOST_NAMED]))
        advice = next(volumes, "docs/data.md lists the formats that are.")
        notes.append(
            Unused(f"These files are not read: {_each_kind(others, _MOST_NAMED)}. {advice}", others)
        )
    return notes


def _may_hold_labels(path: str, root: Path) -> bool:
    """Tell whether a file is of no interest where only images are wanted."""
    return (
        folders.is_text(path)
        or layouts.is_among_labels(path, root, layouts.INFORMAL)
        or names.is_beside_a_label(path)
    )


def photos_in(folder: Path) -> tuple[list[str], list[str]]:
    """List the photos below a folder, without their masks. Also returns warnings of other files."""
    paths = names.without_by_products(folders.pictures_in(folder) if folder.is_dir() else [])
    if not paths:
        raise CosdaError(f"No images at {folder}. {folders.why_no_images(folder)}")
    masks = names.masks_among(paths)
    photos = [path for path in paths if path not in masks]
    notes = _notes_on(
        folders.files_in(folder),
        photos,
        lambda path: path in masks or _may_hold_labels(path, folder),
    )
    for remark in (note for note in notes if isinstance(note, Remark)):
        _log.info(remark)
    return photos, [note for note in notes if not isinstance(note, Remark)]


def _each_kind(paths: list[str], few: int) -> str:
    """List few files in full, and many by the first of each suffix."""
    if len(paths) <= few:
        return ", ".join(paths)
    kinds = names.grouped(paths, lambda path: os.path.splitext(path)[1].lower())
    return some([some(alike, 2) for alike in kinds.values()], _MOST_NAMED)
