"""Names every file of a set that was not read, whatever its format."""

import logging
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from cosda_jax.data.labels.cautions import Remark, Unused
from cosda_jax.data.listing import folders, layouts, names
from cosda_jax.data.pictures.formats import other_volume
from cosda_jax.data.pictures.maps import sidecars_of
from cosda_jax.errors import CosdaError, some

_HARMLESS = re.compile(
    r"(readme|licen[cs]e|copying|citation|changelog)([._-].*)?|.*\.(md|cache)", re.I
)
_MOST_NAMED = 24

_log = logging.getLogger(__name__)


class _Spare(Unused, Remark):
    """A remark that files were not read, as was to be expected."""


def notes_on(
    files: list[str], read: Iterable[str], is_expected: Callable[[str], bool]
) -> list[str]:
    """Return a warning that names the `files` that were not `read`, and a remark on those expected.

    A README is always expected. The sidecars of a picture that was read count as read.
    """
    known = set(read)
    beside = {os.path.dirname(path) for path in files if path not in known}
    known.update(*[sidecars_of(path) for path in known if os.path.dirname(path) in beside and path])
    expected, others = list[str](), list[str]()
    for path in (path for path in files if path not in known):
        is_harmless = _HARMLESS.fullmatch(os.path.basename(path)) or is_expected(path)
        (expected if is_harmless else others).append(path)
    notes: list[str] = []
    if expected:
        notes.append(_Spare(f"Not needed, and not read: {_each_kind(expected, 4)}.", expected))
    if others:
        volumes = filter(None, map(other_volume, others[:_MOST_NAMED]))
        advice = next(volumes, "docs/data.md lists the formats that are.")
        notes.append(
            Unused(f"These files are not read: {_each_kind(others, _MOST_NAMED)}. {advice}", others)
        )
    return notes


def may_hold_labels(path: str, root: Path) -> bool:
    """Tell whether a file is of no interest where only images are wanted."""
    return (
        folders.is_text(path)
        or layouts.is_among_labels(path, root, layouts.INFORMAL)
        or names.is_beside_a_label(path)
    )


def photos_in(folder: Path) -> tuple[list[str], list[str]]:
    """List the photos below a folder, without their masks. Also returns warnings of other files."""
    paths = names.without_by_products(folders.pictures_in(folder) if folder.is_dir() else [])
    if not paths:
        raise CosdaError(f"No images at {folder}. {folders.why_no_images(folder)}")
    masks = names.masks_among(paths)
    photos = [path for path in paths if path not in masks]
    notes = notes_on(
        folders.files_in(folder),
        photos,
        lambda path: path in masks or may_hold_labels(path, folder),
    )
    for remark in (note for note in notes if isinstance(note, Remark)):
        _log.info(remark)
    return photos, [note for note in notes if not isinstance(note, Remark)]


def _each_kind(paths: list[str], few: int) -> str:
    """List few files in full, and many by the first of each suffix."""
    if len(paths) <= few:
        return ", ".join(paths)
    kinds = names.grouped(paths, lambda path: os.path.splitext(path)[1].lower())
    return some([some(alike, 2) for alike in kinds.values()], _MOST_NAMED)
