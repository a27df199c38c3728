"""Finds the files of an open set that were not read, and tells which of them are to be expected."""

import dataclasses
import os
from pathlib import Path

from cosda_jax.class_files import is_classes_file
from cosda_jax.data.forms.base import Found
from cosda_jax.data.labels.cautions import Unused
from cosda_jax.data.listing import names, splits, unread
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.selection.query import Query


def notes(query: Query, found: Found) -> list[str]:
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
    folders = set(map(os.path.dirname, query.photos))
    # A label and its *_labelTrainIds twin say the same.
    frames = names.by_frame(query.all_pictures).values()
    twins = {path for own in frames if any(map(names.holds_train_ids, own)) for path in own}

    def is_expected(path: str) -> bool:
        if path in of_none or (query.place.split and not query.photos and is_picture(path)):
            return True  # it may belong to another split
        if not query.place.layout.is_informal and (found.reader or not coding):
            return os.path.dirname(path) not in folders  # public sets come with much else
        if not coding:
            is_label = path in query.masks or Path(path).parent in query.label_folders
            return is_label or unread.may_hold_labels(path, root)
        is_twin = names.is_beside_a_label(path) or path in twins
        if path in replaced or (found.reader and is_twin):
            return True
        is_loose = Path(path).parent == root and not (is_picture(path) or query.owners.of(path))
        return is_loose and is_classes_file(path, coding.classes)

    return unread.notes_on([p for p in others if p in of_split or p in of_none], read, is_expected)
