"""Finding pictures in folders as users have them: nested, linked and littered."""

import os
from collections.abc import Iterator
from pathlib import Path

from cosda_jax.errors import CosdaError

# Formats that we cannot decode are listed too, so that they are reported and not passed over.
_PICTURES = (
    ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".heic", ".avif", ".ppm",
    ".pgm", ".jp2",
)  # fmt: skip


def pictures_in(folder: Path) -> Iterator[str]:
    """Every picture below `folder`, in a fixed order. Links are followed, but not in circles."""
    visited = set()

    def fail(error: OSError) -> None:
        raise CosdaError(f"Cannot list {error.filename}: {error.strerror}. Check the path.")

    for parent, subfolders, names in os.walk(folder, onerror=fail, followlinks=True):
        if os.path.realpath(parent) in visited:
            subfolders.clear()
            continue
        visited.add(os.path.realpath(parent))
        subfolders[:] = sorted(name for name in subfolders if not _is_litter(name))
        for name in sorted(names):
            if _is_picture(name):
                yield os.path.join(parent, name)


def subfolders(folder: Path) -> list[Path]:
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries if entry.is_dir() and not _is_litter(entry.name)]
    return [folder / name for name in sorted(names)]


def has_own_pictures(folder: Path) -> bool:
    return any(map(_is_picture, os.listdir(folder)))


def _is_picture(name: str) -> bool:
    return name.lower().endswith(_PICTURES) and not _is_litter(name)


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"
