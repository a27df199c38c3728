"""Reads split lists such as train.txt, so that later forms see only the listed images."""

import dataclasses
import os
import re
from pathlib import Path

from cosda_jax import texts
from cosda_jax.data.forms.base import Form, Query
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.errors import CosdaError, some

_SUFFIXES = (".txt", ".lst", ".list", ".csv")
_FILLERS = r"(?:lists?|ids?|files?|names?|images?|split|set)"
_NAME = re.compile(rf"(?:{_FILLERS}[_\- ])?(.+?)(?:[_\- ]?{_FILLERS})?")
_OF_LABELS = re.compile(r"(labels?|masks?|annot|gt)$")  # train_labels.txt lists no images
_MAX_BYTES = 2**28


def find(query: Query) -> Query | None:
    """Narrow the query to the images that its split's list names. Returns None without a list."""
    root, split = query.place.root, query.place.split
    whole = dataclasses.replace(query, place=query.place._replace(split="")) if split else query
    if not (lists := _lists(query)) or (split and splits.within(query.files, root, split)):
        return None
    if not whole.has_pictures:
        return None
    if not split:
        usual = [name for name in splits.USUAL if name in lists]
        are_folders = splits.usual_among(query.pictures.paths, root)[1:]  # which have said so
        note = usual[1:] and not are_folders and splits.merged(usual, root)
        return dataclasses.replace(query, notes=(note,)) if note else None
    if not (found := lists.get(splits.split_named(split))):
        return None
    if found[1:]:
        raise CosdaError(f"Both {found[0]} and {found[1]} list the split {split}. Keep one.")
    photos = [path for path in whole.pictures.paths if path not in whole.masks]
    listed, missing = _listed(found[0], photos)
    if not listed:
        raise CosdaError(
            f"{found[0]} names no image in {whole.pictures.where}; it lists "
            f"{some(missing, 2) or 'nothing'}. Write one image's name on each line."
        )
    mend = "Add the image, or remove the line."
    problems = tuple(f"{found[0]} lists {line!r}, which is no image. {mend}" for line in missing)
    return dataclasses.replace(whole, left_out=frozenset(photos) - listed, problems=problems)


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


def _listed(file: str, photos: list[str]) -> tuple[set[str], list[str]]:
    """Return the images that a list names, and the lines that name none."""
    owners, by_stem = Owners(photos), dict[str, list[str]]()
    for path in photos:
        by_stem.setdefault(stem_of(path), []).append(path)
    listed, missing = set[str](), []
    lines = [line.strip() for line in texts.read_text(file, _MAX_BYTES).splitlines()]
    lines = [line for line in lines if line.strip(",;") and not line.startswith("#")]
    for number, line in enumerate(lines):
        # A line is a stem, a name or a path, and its label's may follow.
        cells = [line, *re.split(r"[,;\t]", line)[:2], line.split()[0]]
        cells = [cell.strip("\"' ").replace("\\", "/") for cell in cells]
        cells = [*cells[1:], cells[0]] if len(re.findall(r"\.[a-zA-Z]{3,4}\b", line)) > 1 else cells
        stems = ((cell, name(cell)) for cell in cells for name in (os.path.basename, stem_of))
        cell, image = next(((c, i) for c, s in stems if (i := owners.named_as(s))), ("", None))
        if image:
            alike = by_stem[stem_of(image)]
            folder = os.path.basename(os.path.dirname(cell))
            listed.update([path for path in alike if Path(path).parent.name == folder] or alike)
        elif number or not re.fullmatch(r"[^\W\d]+([\s,;]+[^\W\d]+)*", line.replace('"', "")):
            missing.append(line[:80])  # a first line of words alone is a header
    return listed, missing


FORM = Form(find)
