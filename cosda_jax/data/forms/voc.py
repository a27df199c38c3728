"""Reads Pascal VOC, whose splits are listed in ImageSets/Segmentation."""

import dataclasses
import glob
from pathlib import Path

from cosda_jax.data.forms import label_folders, masks_beside
from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.listing import layouts

_LISTS = "ImageSets/Segmentation"


def find(query: Query) -> Found | None:
    """Open the images that VOC's lists name. Returns None if the set has no such lists."""
    if not _has_lists(query.place.root):
        return None
    layout = query.place.layout._replace(split_lists=_split_lists)
    listed = dataclasses.replace(query, place=query.place._replace(layout=layout))
    return label_folders.find(listed) or masks_beside.find(listed) or Found(listed.images())


def _has_lists(root: Path) -> bool:
    # They lie above the root if the user gave JPEGImages itself.
    below = ("*/" * depth + _LISTS for depth in range(layouts.DEEPEST + 1))
    return bool(_split_lists(root)) or any(glob.glob(pattern, root_dir=root) for pattern in below)


def _split_lists(folder: Path) -> dict[str, set[str]]:
    """Return the stems of each split. VOC keeps other tasks' images in the same folder."""
    if folder.name not in ("JPEGImages", "SegmentationClass"):
        return {}
    return {
        file.stem: {line.strip() for line in file.read_text("utf-8-sig", "replace").splitlines()}
        for file in sorted((folder.parent / _LISTS).glob("*.txt"))
    }


FORM = Form(find)
