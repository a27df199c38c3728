"""Reads the files in which a set declares its own mask values, such as data.yaml."""

import dataclasses
from pathlib import Path
from typing import Any

from cosda_jax import texts
from cosda_jax.class_files.rows import (
    HIGHEST_VALUE,
    VOID_NAME,
    Row,
    as_classes,
    whole_number,
)
from cosda_jax.classes import BACKGROUND, IGNORE, Classes
from cosda_jax.errors import ContentError

_NNUNET_KEYS = {"channel_names", "file_ending", "numTraining", "modality"}
_VOID_TARGETS = ("ignore_label", "", "~", "null", str(IGNORE))


def ultralytics_masks(names: dict[int, str], mapping: Any) -> Classes:
    """Return the classes of an Ultralytics mask set, whose masks hold the numbers of its `names`.

    `mapping` is its `label_mapping`, from stored values to those numbers. A value that it does not
    list stays as it is.
    """
    if len(names) == 1:  # Ultralytics then reads masks of 0 and 1
        names = {0: BACKGROUND, 1: next(iter(names.values()))}
    classes = as_classes([Row(name, number) for number, name in names.items()])
    if not mapping:
        return classes
    if not isinstance(mapping, dict):
        raise ContentError("has no table under `label_mapping`. Write it like {7: 0, 8: 1}.")
    index_of = classes.class_of_value
    values = dict(index_of)
    for key, target in mapping.items():
        stored, number = whole_number(str(key)), whole_number(str(target)[:20])
        is_void = str(target).strip().lower() in _VOID_TARGETS
        if stored is None or stored > HIGHEST_VALUE or not (is_void or number in index_of):
            raise ContentError(
                f"maps {str(key)[:20]} to {str(target)[:20]} under `label_mapping`. Map a mask's "
                "value to a number of `names`, or to ignore_label."
            )
        if stored >= 0:
            values[stored] = IGNORE if is_void else index_of[number or 0]
    # Predictions need a value for every class, also for one that no mask can hold.
    unreached = sorted(set(range(len(classes))) - set(values.values()))
    spare = (value for value in range(HIGHEST_VALUE) if value not in values and value != IGNORE)
    values |= dict(zip(spare, unreached, strict=False))
    return dataclasses.replace(classes, values=tuple(sorted(values.items())))


def nnunet_description(path: str | Path) -> dict[str, Any] | None:
    """Return the content of nnU-Net's dataset.json, or None if the file is something else."""
    text, is_named = texts.glance(path), Path(path).name.lower() == "dataset.json"
    may_be_one = '"labels"' in text and (is_named or any(f'"{k}"' in text for k in _NNUNET_KEYS))
    content = texts.read_json(path) if may_be_one else None
    if not (isinstance(content, dict) and isinstance(content.get("labels"), dict)):
        return None
    return content if _NNUNET_KEYS & content.keys() or "ignore" in content["labels"] else None


def nnunet_rows(labels: dict[str, Any]) -> list[Row]:
    """Parse nnU-Net's `labels`, from names to values or the reverse. `ignore` is void.

    A name may stand for a region of several values. A value belongs to its innermost region.
    """
    regions: list[tuple[str, set[int | None]]] = []
    for key, value in labels.items():
        is_reversed = not isinstance(value, list) and whole_number(str(value)) is None
        name, given = (str(value), key) if is_reversed else (key, value)
        numbers = {whole_number(str(n)) for n in (given if isinstance(given, list) else [given])}
        if None in numbers:
            raise ContentError(f"gives {key!r} no whole number as its value. Fix it.")
        regions.append((VOID_NAME if name == "ignore" else name.strip(), numbers))
    rows = []
    for name, own in regions:
        for other, theirs in regions:
            if own & theirs and not (own <= theirs or theirs <= own):
                raise ContentError(
                    f"has the regions {name!r} and {other!r}, which overlap, but a pixel has one "
                    "class here. Name each value in a classes file under the header `value,name`."
                )
        inner = [theirs for _, theirs in regions if theirs < own]
        rows += [Row(name, value) for value in own.difference(*inner)]
    return rows
