"""Splits of a folder: named by folders at any depth, or listed in files."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from cosda_jax.data.listing.names import stem_of

_SYNONYMS = {"training": "train", "valid": "val", "validation": "val", "testing": "test"}
_USUAL = ("train", "val", "test")
# Some sets join the split to the folder's name: train_images, val_masks, SegNet's trainannot.
PREFIX = r"(?:(train|training|val|valid|validation|test|testing)[_\- ]?)"
_JOINED = re.compile(rf"{PREFIX}(?:images?|imgs?|labels?|masks?|annot|gt)")


def split_named(folder_name: str) -> str:
    name = folder_name.lower()
    name = joined[1] if (joined := _JOINED.fullmatch(name)) else name
    return _SYNONYMS.get(name, name)


def is_usual(folder_name: str) -> bool:
    return split_named(folder_name) in _USUAL


def within(paths: list[str], root: Path, split: str) -> list[str]:
    """`split` may name several folders, as night/val does."""
    wanted = set(map(split_named, split.split("/")))
    fitting = {folder for folder, names in _folders(paths, root).items() if wanted <= names}
    return [path for path in paths if os.path.dirname(path) in fitting]


def usual_among(paths: list[str], root: Path) -> list[str]:
    return [s for s in _USUAL if any(s in names for names in _folders(paths, root).values())]


def listed(paths: list[str], lists: Iterable[set[str]]) -> list[str]:
    stems = set[str]().union(*lists)
    return [path for path in paths if stem_of(path) in stems]


def _folders(paths: Iterable[str], root: Path) -> dict[str, set[str]]:
    return {
        folder: set(map(split_named, Path(os.path.relpath(folder, root)).parts))
        for folder in set(map(os.path.dirname, paths))
    }
