"""Follows lists of a split's images, such as train.txt or those of Pascal VOC."""

import dataclasses
import os
import re
from pathlib import Path

from cosda_jax.data.listing import splits
from cosda_jax.data.listing.image_lists import read_list
from cosda_jax.data.listing.names import grouped, names_of, stem_of
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError, some

_SUFFIXES = (".txt", ".lst", ".list", ".csv")
_FILLERS = r"(?:lists?|ids?|files?|names?|images?|split|set)"
_NAME = re.compile(rf"(?:{_FILLERS}[_\- ])?(.+?)(?:[_\- ]?{_FILLERS})?")
_OF_LABELS = re.compile(r"(labels?|masks?|annot|gt)$")  # train_labels.txt lists no images
_VOC_LISTS = os.path.join("ImageSets", "Segmentation")


def follow(query: Query) -> Query:
    """Narrow the query to the images that its split's list names, if it has one."""
    root, split, lists = query.place.root, query.place.split, lists_of(query)
    every = [path for paths in lists.values() for path in paths]
    query.described_by.extend(every)
    if query.left_out or query.image_folders or (split and splits.within(query.files, root, split)):
        return query  # data.yaml or the folders have chosen
    if not split:  # VOC keeps other tasks' images in the same folder
        return narrowed(query, every) if every and _VOC_LISTS in every[0] else query
    found = lists.get(splits.split_named(split), [])
    if found[1:]:
        raise CosdaError(f"Both {found[0]} and {found[1]} list the split {split}. Keep one.")
    return narrowed(query, found) if found else query


def narrowed(query: Query, files: list[str]) -> Query:
    """Narrow the query from its split to the images that the lists at `files` name."""
    whole = query.of("")
    query.described_by.extend(files)
    if not whole.photos:
        return query
    chosen, problems, mend = set[str](), [], "Add the image, give its folder, or remove the line."
    for file in files:
        listed, missing = read_list(file, whole.photos)
        if not listed:
            raise CosdaError(
                f"{file} names no image in {whole.pictures.where}; it lists "
                f"{some(missing, 2) or 'nothing'}. Write one image's name on each line."
            )
        chosen |= listed
        problems += [
            f"{file} lists {line!r}, which is no image, or several. {mend}" for line in missing
        ]
    # An image that is left out takes with it the labels that are named after it.
    others = set(whole.photos) - chosen
    gone = {name for path, name in names_of(whole.photos).items() if path in others}
    labels = (path for path in query.files if path not in chosen and whole.owners.of(path) in gone)
    left_out = frozenset({*others, *labels})
    return dataclasses.replace(whole, left_out=left_out, problems=tuple(problems))


def lists_of(query: Query) -> dict[str, list[str]]:
    """Return the set's list files, by the split that each is named after."""
    root = Path(os.path.abspath(query.place.root))
    # VOC's lists lie above the root if the user gave JPEGImages itself.
    above = (root.parent / _VOC_LISTS).glob("*.txt") if root.name == "JPEGImages" else ()
    of_voc = [path for path in (*map(str, above), *query.files) if _VOC_LISTS in path]

    def split_of(path: str) -> str | None:
        name = path.lower().endswith(_SUFFIXES) and _NAME.fullmatch(stem_of(path).lower())
        return splits.split_named(name[1]) if name and not _OF_LABELS.search(name[1]) else None

    lists, own = grouped(of_voc or query.files, split_of), splits.split_named(query.place.split)
    return {split: lists[split] for split in lists if of_voc or split in (*splits.USUAL, own)}
