"""Walks folders as users have them: nested, linked, and with hidden files to pass over."""

import os
from collections.abc import Callable
from pathlib import Path

from cosda_jax.data.pictures import formats
from cosda_jax.data.pictures.files import VOLUME_SUFFIXES
from cosda_jax.errors import CosdaError, some

# Formats that we cannot decode are listed too, so that they are reported and not passed over.
_PICTURES = (
    ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".heic", ".avif", ".ppm",
    ".pgm", ".jp2", ".jfif", ".jpe", ".jif", *VOLUME_SUFFIXES,
)  # fmt: skip
_TEXTS = (".json", ".geojson", ".xml", ".yaml", ".yml", ".txt", ".lst", ".csv", ".tsv", ".md")
_PROBED = 256
_LITTER = ("__macosx", "thumbs.db", "desktop.ini")


def files_in(folder: Path, on_error: Callable[[OSError], None] | None = None) -> list[str]:
    """List the visible files below `folder` in a fixed order, following links but not cycles."""
    found, visited = [], set()
    for parent, subfolders, names in os.walk(folder, onerror=on_error, followlinks=True):
        if os.path.realpath(parent) in visited:
            subfolders.clear()
            continue
        visited.add(os.path.realpath(parent))
        subfolders[:] = sorted(name for name in subfolders if not _is_hidden(name))
        # By way of Path, a file is spelled alike whichever folder above it is walked.
        prefix = os.path.join(Path(parent), "")
        found += [prefix + name for name in sorted(names) if not _is_hidden(name)]
    return found


def pictures_in(folder: Path) -> list[str]:
    """List the pictures below `folder`, refusing a subfolder that cannot be read."""

    def fail(error: OSError) -> None:
        raise CosdaError(f"Cannot list {error.filename}: {error.strerror}. Check the path.")

    return list(filter(is_picture, files_in(folder, fail)))


def why_no_images(folder: Path) -> str:
    """Say what the files below a folder without pictures are, and what to do."""
    paths = files_in(folder)
    others = f"It holds {some(paths, 3)}. " * bool(paths)
    advice = next(filter(None, map(formats.other_volume, paths[:_PROBED])), "")
    return advice or f"{others}Put {formats.FORMATS} files there."


def subfolders(folder: Path) -> list[Path]:
    """List the visible subfolders, sorted by name."""
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries if entry.is_dir() and not _is_hidden(entry.name)]
    return [folder / name for name in sorted(names)]


def is_picture(path: str) -> bool:
    """Tell by its name whether a file is a picture."""
    return path.lower().endswith(_PICTURES)


def is_text(path: str) -> bool:
    """Tell by its name whether a file holds text, and so no image."""
    return path.lower().endswith(_TEXTS)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name.lower() in _LITTER
