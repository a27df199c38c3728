"""Makes the paths in a run's settings absolute, and finds them again after a move."""

import dataclasses
import itertools
import os
from pathlib import Path
from typing import Any

from cosda_jax.config import flatten, from_stored, replaced
from cosda_jax.data.sets.address import Address
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import Settings
from cosda_jax.weights import hub

SETS = ("data.source", "data.target", "data.labelled_target", "data.val")
KEYS = (
    *SETS, "data.source_images", "data.pseudo_labels", "data.classes", "data.val_classes", "init",
    "baseline", "student_of",
)  # fmt: skip


def with_absolute_paths(settings: Settings) -> dict[str, Any]:
    """Returns the settings as nested dictionaries, with paths that work from any folder."""
    values, whole = flatten(dataclasses.asdict(settings)), {}
    for key in KEYS:
        value = values[key]
        if value and isinstance(value, str) and not (key == "init" and hub.is_name(value)):
            whole[key] = Address.parse(value).absolute() if key in SETS else os.path.abspath(value)
    return dataclasses.asdict(replaced(settings, whole))


def stored_settings(run: RunFolder) -> dict[str, Any]:
    """Reads a run's settings by dotted key. Paths that are gone follow the project's move."""
    if not (config := run.config()):
        return {}
    stored = flatten(from_stored(config))
    return stored | {k: new for k, new in _moved(run, stored).items() if _is_gone(k, stored[k])}


def found_again(run: RunFolder, address: str) -> str:
    """Returns the address of another set in the run's project, which may have moved since."""
    key = "data.labelled_target"
    moved = _moved(run, flatten(from_stored(run.config())) | {key: address})
    return moved.get(key, address) if _is_gone(key, address) else address


def only_moved(run: RunFolder, key: str, now: Any) -> bool:
    """Tells whether the path `now` is what the run began with as `key`, in another place.

    A set that is gone may have any name now, since the run's plan checks what it holds.
    """
    stored = flatten(from_stored(run.config()))
    if key not in KEYS or not (path := _path(key, now)):
        return False
    before = _path(key, stored[key])
    if before and not os.path.exists(before) and (key in SETS or path.name == before.name):
        return True
    return now == _moved(run, stored).get(key)  # as in a copy of the project


def _moved(run: RunFolder, stored: dict[str, Any]) -> dict[str, str]:
    """Returns the paths that exist if the folder around the run and its data has moved."""
    key = "data.target" if stored["data.target"] else "data.source"
    if not (images := _path(key, stored[key])):
        return {}
    # The longest end of the images' old path that is found from a folder above the run.
    moves = (
        (old, new)
        for old in reversed(images.parents)
        for new in (run.path.resolve(), *run.path.resolve().parents)
        if old != new and os.path.isdir(new / images.relative_to(old))
    )
    found = {}
    for old, new in itertools.islice(moves, 1):
        for key in KEYS:
            path = _path(key, stored[key])
            if path and path.is_relative_to(old) and (now := new / path.relative_to(old)).exists():
                found[key] = stored[key].removesuffix(str(path)) + str(now)
    return found


def _is_gone(key: str, value: Any) -> bool:
    return bool(path := _path(key, value)) and not os.path.exists(path or "")


def _path(key: str, value: Any) -> Path | None:
    """Returns the absolute path in a stored setting. A name on the hub or a list has none."""
    if not (value and isinstance(value, str)):
        return None
    path = Address.parse(value).path if key in SETS else Path(value)
    return path if path.is_absolute() else None
