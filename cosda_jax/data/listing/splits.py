"""Works out which split, such as train or val, a file belongs to, from its folders and name."""

import functools
import os
import re
from collections.abc import Iterable
from pathlib import Path

_SYNONYMS = {"training": "train", "valid": "val", "validation": "val", "testing": "test"}
USUAL = ("train", "val", "test")
# Some sets join the split to the folder's name: train_images, val_masks, SegNet's trainannot.
PREFIX = r"(?:(train|training|val|valid|validation|test|testing)[_\- ]?)"
_JOINED = re.compile(rf"{PREFIX}(?:images?|imgs?|labels?|masks?|annot|gt)")
_YEAR = re.compile(r"(?<=[a-z])20\d\d$")
_COCOS_YEAR = re.compile(r"(?<=[a-z])201[457]$")


def split_named(folder_name: str) -> str:
    """Return the split that a name means: `Validation` and `val_images` both give `val`."""
    name = folder_name.lower()
    name = joined[1] if (joined := _JOINED.fullmatch(name)) else name
    return _SYNONYMS.get(name, name)


def is_usual(folder_name: str) -> bool:
    """Tell whether a name means train, val or test."""
    return split_named(folder_name) in USUAL


def within(paths: list[str], root: Path, split: str) -> list[str]:
    """Keep the paths below a folder of `split`. All are kept if `split` is empty."""
    if not split:
        return paths
    fitting = {folder for folder, names in _folders(paths, root).items() if _wanted(split) <= names}
    return [path for path in paths if os.path.dirname(path) in fitting]


def usual_among(paths: list[str], root: Path) -> list[str]:
    """Return which of train, val and test appear among the paths' folders."""
    names = set[str]().union(*_folders(paths, root).values())
    return [split for split in USUAL if split in names]


def is_named(name: str, split: str) -> bool:
    """Tell whether `name` means `split`. Every name does if `split` is empty."""
    return not split or split_named(name) in _wanted(split)


def words_of(path: str, root: Path) -> set[str]:
    """Return the splits that a file's folders and name may mean, as in instances_val2017.json."""
    folder, name = os.path.split(path)
    stem = os.path.splitext(name)[0]
    return _meanings([*_parts(folder, root), stem, *re.split(r"[\W_]+", stem)], _YEAR)


def names_file(path: str, root: Path, split: str) -> bool:
    """Tell whether a file's folders or name mention `split`."""
    return _wanted(split) <= words_of(path, root)


def not_of_others(paths: list[str], root: Path, split: str) -> list[str]:
    """Keep the files of `split` and those of no split. Folders count before file names."""
    inside = within(paths, root, split)
    # Beside the split's folders, only a file in the set's root may still serve it.
    loose = [path for path in paths if not inside or Path(path).parent == root]
    named = {path for path in loose if names_file(path, root, split)}
    free = {path for path in loose if words_of(path, root).isdisjoint(USUAL)}
    kept = {*inside, *named, *free} if inside else named or free
    return [path for path in paths if path in kept]


def _wanted(split: str) -> set[str]:
    """Return the folder names that a split asks for. There are two in night/val."""
    return {split_named(name) for name in split.split("/") if name}


def _folders(paths: Iterable[str], root: Path) -> dict[str, set[str]]:
    return {folder: _meanings(_parts(folder, root)) for folder in set(map(os.path.dirname, paths))}


@functools.lru_cache(1024)
def _parts(folder: str, root: Path) -> tuple[str, ...]:
    return Path(os.path.relpath(folder, root)).parts


def _meanings(names: Iterable[str], year: re.Pattern[str] = _COCOS_YEAR) -> set[str]:
    """Return the splits that names mean. COCO's train2017 is train; a user's train2024 is not."""
    return {split_named(form) for name in names for form in (name, year.sub("", name))}
