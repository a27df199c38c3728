"""Finding pictures in folders as users have them: nested, linked and littered."""

import os
from collections.abc import Iterator
from pathlib import Path

from cosda_jax.data.samples import frame_of
from cosda_jax.errors import CosdaError

# Formats that we cannot decode are listed too, so that they are reported and not passed over.
_PICTURES = (
    ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".heic", ".avif", ".ppm",
)  # fmt: skip


def stem_of(path: str) -> str:
    return os.path.splitext(os.path.basename(path))[0]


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
            if name.lower().endswith(_PICTURES) and not _is_litter(name):
                yield os.path.join(parent, name)


def pictures_by_frame(folder: Path) -> dict[str, list[str]]:
    frames: dict[str, list[str]] = {}
    for path in pictures_in(folder):
        frames.setdefault(frame_of(stem_of(path)), []).append(path)
    return frames


def find_folder(root: Path, *relatives: str) -> Path | None:
    """The first of `relatives` under `root`, or one level down, where unzipping leaves it."""
    for relative in relatives:
        if (root / relative).is_dir():
            return root / relative
        nested = [
            child / relative
            for child in sorted(root.iterdir())
            if not _is_litter(child.name) and (child / relative).is_dir()
        ]
        if len(nested) > 1:
            raise CosdaError(f"Both {nested[0]} and {nested[1]} exist. Give the path of one set.")
        if nested:
            return nested[0]
    return None


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"
