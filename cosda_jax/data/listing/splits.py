"""Splits of a folder: named by folders at any depth, or listed in files."""

import functools
import os
import re
from collections.abc import Iterable
from pathlib import Path

from cosda_jax.data.listing.names import stem_of
from cosda_jax.errors import some

_SYNONYMS = {"training": "train", "valid": "val", "validation": "val", "testing": "test"}
USUAL = ("train", "val", "test")
# Some sets join the split to the folder's name: train_images, val_masks, SegNet's trainannot.
PREFIX = r"(?:(train|training|val|valid|validation|test|testing)[_\- ]?)"
_JOINED = re.compile(rf"{PREFIX}(?:images?|imgs?|labels?|masks?|annot|gt)")
_YEAR = re.compile(r"(?<=[a-z])20\d\d$")
_COCOS_YEAR = re.compile(r"(?<=[a-z])201[457]$")


def split_named(folder_name: str) -> str:
    name = folder_name.lower()
    name = joined[1] if (joined := _JOINED.fullmatch(name)) else name
    return _SYNONYMS.get(name, name)


def is_usual(folder_name: str) -> bool:
    return split_named(folder_name) in USUAL


def within(paths: list[str], root: Path, split: str) -> list[str]:
    """`split` may name several folders, as night/val does."""
    wanted = set(map(split_named, split.split("/")))
    fitting = {folder for folder, names in _folders(paths, root).items() if wanted <= names}
    return [path for path in paths if os.path.dirname(path) in fitting]


def usual_among(paths: list[str], root: Path) -> list[str]:
    names = set[str]().union(*_folders(paths, root).values())
    return [split for split in USUAL if split in names]


def merged(splits: list[str], root: Path) -> str:
    return f"{root} merges the splits {some(splits)}. For one, write folder/{splits[0]}:{root}."


def is_named(name: str, split: str) -> bool:
    """Every name is, if no split is asked for."""
    return not split or split_named(name) in map(split_named, split.split("/"))


def words_of(path: str, root: Path) -> set[str]:
    """The splits that its folders and its name may mean, as in instances_val2017.json."""
    folder, name = os.path.split(path)
    stem = os.path.splitext(name)[0]
    return _meanings([*_parts(folder, root), stem, *re.split(r"[\W_]+", stem)], _YEAR)


def names_file(path: str, root: Path, split: str) -> bool:
    return set(map(split_named, split.split("/"))) <= words_of(path, root)


def not_of_others(paths: list[str], root: Path, split: str) -> list[str]:
    """Those of `split`, and those of none. A file's name counts only if its folders tell none."""
    wanted, folders = set(map(split_named, split.split("/"))), _folders(paths, root)
    words = {path: folders[os.path.dirname(path)] for path in paths}
    if any(wanted <= names for names in folders.values()):
        return [path for path in paths if wanted <= words[path] or _is_loose(path, root, wanted)]
    named = {path for path in paths if names_file(path, root, split)}
    return [p for p in paths if p in named or not (named or words_of(p, root) & set(USUAL))]


def _is_loose(path: str, root: Path, wanted: set[str]) -> bool:
    """In the set's own folder, where a file may serve every split."""
    if Path(path).parent != root:
        return False
    return (words := words_of(path, root)) >= wanted or not words & set(USUAL)


def listed(paths: list[str], lists: Iterable[set[str]]) -> list[str]:
    stems = set[str]().union(*lists)
    return [path for path in paths if stem_of(path) in stems]


def _folders(paths: Iterable[str], root: Path) -> dict[str, set[str]]:
    return {folder: _meanings(_parts(folder, root)) for folder in set(map(os.path.dirname, paths))}


@functools.lru_cache(1024)
def _parts(folder: str, root: Path) -> tuple[str, ...]:
    return Path(os.path.relpath(folder, root)).parts


def _meanings(names: Iterable[str], year: re.Pattern[str] = _COCOS_YEAR) -> set[str]:
    """COCO's train2017 is also train. A user's train2024 may lie beside their train."""
    return {split_named(form) for name in names for form in (name, year.sub("", name))}
