"""Works out which split, such as train or val, a file belongs to, from its folders and name."""

import functools
import os
import re
from collections.abc import Iterable
from pathlib import Path

from cosda_jax.errors import some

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
    """Keep the paths below a folder of `split`, which may name several, as night/val does."""
    wanted = set(map(split_named, split.split("/")))
    fitting = {folder for folder, names in _folders(paths, root).items() if wanted <= names}
    return [path for path in paths if os.path.dirname(path) in fitting]


def usual_among(paths: list[str], root: Path) -> list[str]:
    """Return which of train, val and test appear among the paths' folders."""
    names = set[str]().union(*_folders(paths, root).values())
    return [split for split in USUAL if split in names]


def merged(splits: list[str], root: Path) -> str:
    """Word the warning that several splits are read as one set."""
    return f"{root} merges the splits {some(splits)}. For one, write folder/{splits[0]}:{root}."


def is_named(name: str, split: str) -> bool:
    """Tell whether `name` means `split`. Every name does if `split` is empty."""
    return not split or split_named(name) in map(split_named, split.split("/"))


def words_of(path: str, root: Path) -> set[str]:
    """Return the splits that a file's folders and name may mean, as in instances_val2017.json."""
    folder, name = os.path.split(path)
    stem = os.path.splitext(name)[0]
    return _meanings([*_parts(folder, root), stem, *re.split(r"[\W_]+", stem)], _YEAR)


def names_file(path: str, root: Path, split: str) -> bool:
    """Tell whether a file's folders or name mention `split`."""
    return set(map(split_named, split.split("/"))) <= words_of(path, root)


def not_of_others(paths: list[str], root: Path, split: str) -> list[str]:
    """Keep the files of `split` and those of no split. Folders count before file names."""
    wanted, folders = set(map(split_named, split.split("/"))), _folders(paths, root)
    words = {path: folders[os.path.dirname(path)] for path in paths}
    if any(wanted <= names for names in folders.values()):
        return [path for path in paths if wanted <= words[path] or _is_loose(path, root, wanted)]
    named = {path for path in paths if names_file(path, root, split)}
    return [p for p in paths if p in named or not (named or words_of(p, root) & set(USUAL))]


def _is_loose(path: str, root: Path, wanted: set[str]) -> bool:
    """Tell whether a file lies in the set's root and names no other split, so may serve any."""
    if Path(path).parent != root:
        return False
    return (words := words_of(path, root)) >= wanted or not words & set(USUAL)


def _folders(paths: Iterable[str], root: Path) -> dict[str, set[str]]:
    return {folder: _meanings(_parts(folder, root)) for folder in set(map(os.path.dirname, paths))}


@functools.lru_cache(1024)
def _parts(folder: str, root: Path) -> tuple[str, ...]:
    return Path(os.path.relpath(folder, root)).parts


def _meanings(names: Iterable[str], year: re.Pattern[str] = _COCOS_YEAR) -> set[str]:
    """Return the splits that names mean. COCO's train2017 is train; a user's train2024 is not."""
    return {split_named(form) for name in names for form in (name, year.sub("", name))}
