"""Reads split lists such as train.txt, so that later forms see only the listed images."""

import dataclasses
import re

from cosda_jax.data.forms.base import Form, Query
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.image_lists import read_list
from cosda_jax.data.listing.names import stem_of
from cosda_jax.errors import CosdaError, some

_SUFFIXES = (".txt", ".lst", ".list", ".csv")
_FILLERS = r"(?:lists?|ids?|files?|names?|images?|split|set)"
_NAME = re.compile(rf"(?:{_FILLERS}[_\- ])?(.+?)(?:[_\- ]?{_FILLERS})?")
_OF_LABELS = re.compile(r"(labels?|masks?|annot|gt)$")  # train_labels.txt lists no images


def find(query: Query) -> Query | None:
    """Narrow the query to the images that its split's list names. Returns None without a list."""
    root, split = query.place.root, query.place.split
    if query.left_out or query.image_folders:  # data.yaml has chosen
        return None
    if not (lists := _lists(query)) or (split and splits.within(query.files, root, split)):
        return None
    if not split:
        usual = [name for name in splits.USUAL if name in lists] if query.has_pictures else []
        if not usual[1:] or splits.usual_among(query.pictures.paths, root)[1:]:
            return None  # merged folders get a warning of their own
        return dataclasses.replace(query, notes=(*query.notes, splits.merged(usual, root)))
    found = lists.get(splits.split_named(split), [])
    if found[1:]:
        raise CosdaError(f"Both {found[0]} and {found[1]} list the split {split}. Keep one.")
    return narrowed(query, found) if found else None


def narrowed(query: Query, files: list[str]) -> Query:
    """Narrow the query from its split to the images that the lists at `files` name."""
    whole = dataclasses.replace(query, place=query.place._replace(split=""))
    if not whole.has_pictures:
        return query
    photos = [path for path in whole.pictures.paths if path not in whole.masks]
    chosen, problems, mend = set[str](), [], "Add the image, or remove the line."
    for file in files:
        listed, missing = read_list(file, photos)
        if not listed:
            raise CosdaError(
                f"{file} names no image in {whole.pictures.where}; it lists "
                f"{some(missing, 2) or 'nothing'}. Write one image's name on each line."
            )
        chosen |= listed
        problems += [f"{file} lists {line!r}, which is no image. {mend}" for line in missing]
    return dataclasses.replace(whole, left_out=frozenset(photos) - chosen, problems=tuple(problems))


def _lists(query: Query) -> dict[str, list[str]]:
    """Return the set's list files, by the split that each is named after."""
    lists: dict[str, list[str]] = {}
    for path in query.files:
        if path.lower().endswith(_SUFFIXES) and (name := _NAME.fullmatch(stem_of(path).lower())):
            split = splits.split_named(name[1])
            is_split = split in (*splits.USUAL, splits.split_named(query.place.split))
            if is_split and not _OF_LABELS.search(name[1]):
                lists.setdefault(split, []).append(path)
    return lists


FORM = Form(find)
