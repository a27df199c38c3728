"""Tells from file names which image a label belongs to, and which pictures are labels."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from cosda_jax.data.pictures.files import File

_TRAIN_IDS_SUFFIX = "_labelTrainIds"
_CITYSCAPES_SUFFIXES = (_TRAIN_IDS_SUFFIX, "_labelIds", "_gtFine", "_leftImg8bit")
_LABEL_SUFFIX = re.compile(
    r"[_\-. ]((cp_)?masks?|labels?|gt|seg|segmentation|anno|annotation|groundtruth|1stho|manual1)",
    re.IGNORECASE,
)
_FURTHER = re.compile(r"(?<=[_\-. ]mask)[_\-. ]?\d{1,3}$", re.IGNORECASE)  # a_mask_1 after a_mask
# What Cellpose leaves beside an image.
_BY_PRODUCT = re.compile(r"(.+?)(_cp)?_(flows|dP|outlines|cp_output|seg|rois)(_cp(_masks)?)?")
_SECOND_OPINION = re.compile(r"(.+)[_\-. ](manual2|2ndho)", re.IGNORECASE)  # beside manual1, 1stHO
MOST_SUFFIX_WORDS = 3
_Item = TypeVar("_Item")
_Key = TypeVar("_Key")


def stem_of(path: str) -> str:
    """Return a file's name without its folder and extension."""
    name = os.path.basename(path)
    return os.path.splitext(name[:-3] if name.lower().endswith(".nii.gz") else name)[0]


def page_name(stem: str, number: int) -> str:
    """Name an image of a stack, as in cells_page0001."""
    return f"{stem}_page{number:04d}"


def frame_of(stem: str) -> str:
    """Return the frame: the part of a stem that an image shares with its label.

    It lacks Cityscapes' suffixes, and its accents are normalised, since macOS spells them
    differently.
    """
    for suffix in _CITYSCAPES_SUFFIXES:
        stem = stem.removesuffix(suffix)
    return unicodedata.normalize("NFC", stem)


def grouped(items: Iterable[_Item], key: Callable[[_Item], _Key | None]) -> dict[_Key, list[_Item]]:
    """Group items by their keys, and leave out those whose key is None."""
    groups: dict[_Key, list[_Item]] = {}
    for item in items:
        if (own := key(item)) is not None:
            groups.setdefault(own, []).append(item)
    return groups


def by_frame(paths: Iterable[str]) -> dict[str, list[str]]:
    """Group paths by the frames of their stems."""
    return grouped(paths, lambda path: frame_of(stem_of(path)))


def names_of(paths: list[str]) -> dict[str, str]:
    """Name each image by its stem or, if a stem recurs in another folder, like day1/0001.

    The folders with which every path starts or ends are left out.
    """
    if all(len(set(map(os.path.dirname, alike))) == 1 for alike in by_frame(paths).values()):
        return {path: stem_of(path) for path in paths}
    folders = [Path(path).parent.parts for path in paths]
    shared = os.path.commonprefix  # of tuples, so folder by folder
    start = len(shared(folders))
    end = len(shared([parts[start:][::-1] for parts in folders]))
    subfolders = (parts[start : len(parts) - end] for parts in folders)
    return {p: "/".join([*own, stem_of(p)]) for p, own in zip(paths, subfolders, strict=True)}


def holds_train_ids(file: File) -> bool:
    """Tell whether a file is named *_labelTrainIds."""
    return isinstance(file, str) and stem_of(file).lower().endswith("trainids")


def is_beside_a_label(path: str) -> bool:
    """Tell whether this is one of the extra files that some sets and tools keep by their labels."""
    name = os.path.basename(path)
    is_by_product = _BY_PRODUCT.fullmatch(stem_of(name)) or "masks_human" in path
    return "_gtfine_" in name.lower() or "_gt_" in name or bool(is_by_product)


def without_by_products(paths: list[str]) -> list[str]:
    """Drop the pictures that were made from another of them, such as a_flows or a_manual2."""
    matches = {path: _BY_PRODUCT.fullmatch(stem_of(path)) for path in paths}
    made = {path: match[1] for path, match in matches.items() if match and match[3] != "seg"}
    made |= {path: m[1] for path in paths if (m := _SECOND_OPINION.fullmatch(stem_of(path)))}
    bases = {base for p in paths if p not in made for base, _ in cuts(stem_of(p))} if made else ()
    return [path for path in paths if made.get(path) not in bases]


def is_label_suffix(suffix: str) -> bool:
    """Tell whether a suffix such as `_mask` or `-gt` marks a label."""
    return bool(_LABEL_SUFFIX.fullmatch(suffix))


def masks_among(paths: list[str]) -> set[str]:
    """Return the pictures that are named as the labels of other pictures in `paths`."""
    stems = {path: unicodedata.normalize("NFC", stem_of(path)) for path in paths}
    suspects = {}
    for path, stem in stems.items():
        for base, suffix in cuts(_FURTHER.sub("", stem)) if _LABEL_SUFFIX.search(stem) else ():
            if is_label_suffix(suffix):
                suspects[path] = base, suffix
    if suspects:
        bases = {base for p, stem in stems.items() if p not in suspects for base, _ in cuts(stem)}
        confirmed = {suffix for base, suffix in suspects.values() if base in bases}
        return {path for path, (_, suffix) in suspects.items() if suffix in confirmed}
    pngs = {path for path in paths if path.lower().endswith(".png")}
    photos = [path for path in paths if path.lower().endswith((".jpg", ".jpeg"))]
    are_twins = sorted(stems[path] for path in pngs) == sorted(stems[path] for path in photos)
    return pngs if are_twins and 2 * len(pngs) == len(paths) else set()


def cuts(frame: str) -> Iterator[tuple[str, str]]:
    """Yield each cut of a name into base and suffix. A number is no suffix: a_1 is not a_2."""
    yield frame, ""
    for mark in list(re.finditer(r"[_\-. ]", frame))[::-1][:MOST_SUFFIX_WORDS]:
        base, suffix = frame[: mark.start()], frame[mark.start() :]
        if not base or not re.match(r".[^_\-. ]*[^\W\d_]", suffix):  # a letter in its first word
            return
        yield base, suffix
