"""Reads the classes of an export: a COCO file's categories, data.yaml or dataset.json."""

import contextlib
import dataclasses
import operator
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from cosda_jax import texts
from cosda_jax.class_files import json_files
from cosda_jax.class_files.rows import HIGHEST_VALUE, VOID_NAME, Row, as_classes, whole_number
from cosda_jax.classes import BACKGROUND, IGNORE, Classes, name_key
from cosda_jax.errors import ContentError, CosdaError

YAML_SUFFIXES = (".yaml", ".yml")
_COCO_LIST = re.compile(r'"(images|annotations|categories)"\s*:\s*\[|"image_id"', re.IGNORECASE)
_COCO_IMAGES = re.compile(r'"(images|annotations|image_id|file_name)"')
_YOLO_NAMES = re.compile(r"""(^|[\r{,])\s*["']?names["']?\s*:""", re.MULTILINE | re.IGNORECASE)
_NNUNET_KEYS = {"channel_names", "file_ending", "numTraining", "modality"}
_VOID_TARGETS = ("ignore_label", "", "~", "null", str(IGNORE))
_BLACK = (0, 0, 0)
_VALUE = operator.attrgetter("value")


def may_be_coco(path: str | Path) -> bool:
    """Tell from the two ends of a file whether it may be COCO JSON."""
    text = texts.glance(path)
    return text.startswith("{") and bool(_COCO_LIST.search(text))


class DataYaml(NamedTuple):
    """The file in which Ultralytics describes a set."""

    path: str
    names: dict[int, str]  # by their numbers in the label files
    fields: dict[str, Any]  # all that are not null, with keys in lower case

    @property
    def declares_masks(self) -> bool:
        """Tell whether the file says that its labels are masks, and not polygons."""
        return bool(self.masks_dir or self.fields.get("label_mapping"))

    @property
    def masks_dir(self) -> str:
        """Return the folder name that replaces `images` in a mask's path, or "" if none is set."""
        name = self.fields.get("masks_dir")
        return name.strip("/ ") if isinstance(name, str) else ""


def read_data_yaml(path: str | Path) -> DataYaml | None:
    """Read an Ultralytics data.yaml. Returns None if the file has no `names`."""
    if not _YOLO_NAMES.search(texts.glance(path)):
        return None
    content = texts.read_yaml(path)
    pairs = content.items() if isinstance(content, dict) else ()
    fields = {key.lower(): value for key, value in pairs if value not in ("null", "~")}
    if (given := fields.get("names")) is None:
        return None
    if "kpt_shape" in fields:
        raise CosdaError(f"{path} describes keypoints, which have no area. Export polygons.")
    names = {}
    for key, name in given.items() if isinstance(given, dict) else enumerate(given):
        number = whole_number(str(key))
        if number is not None and isinstance(name, str) and name.strip():
            names[number] = name.strip()
    if isinstance(given, str) or not 0 < len(names) == len(given):
        raise CosdaError(f"{path} has no list under `names`. Write it like names: [crop, weed].")
    if whole_number(str(fields.get("nc", len(names)))) != len(names):
        raise CosdaError(f"{path} has {len(names)} names, but another `nc`. Correct either.")
    return DataYaml(str(path), names, fields)


def read_classes(path: Path, trained: tuple[str, ...]) -> Classes | None:
    """Read an export's classes, adding a background. Returns None if the file is no export."""
    if path.suffix.lower() in YAML_SUFFIXES and (found := read_data_yaml(path)):
        # Ultralytics also takes a folder `masks` as the sign, but polygons beside it speak against.
        has_only_masks = (path.parent / "masks").is_dir() and not (path.parent / "labels").is_dir()
        if found.declares_masks or has_only_masks:
            return _ultralytics_masks(found.names, found.fields.get("label_mapping"))
        shift = not _has_background(found.names.values())
        rows = [Row(name, number + shift) for number, name in found.names.items()]
        return as_classes([Row(BACKGROUND, 0)] * shift + rows)
    if description := nnunet_description(path):
        return as_classes(_nnunet_rows(description["labels"]))
    is_coco = may_be_coco(path) and _COCO_IMAGES.search(texts.glance(path))
    content = texts.read_json(path) if is_coco else {}
    if not all(isinstance(content.get(key), list) for key in ("images", "categories")):
        return None
    rows = _category_rows(content["categories"])
    # A network may have been trained on these categories alone, from masks of their ids.
    if tuple(dict.fromkeys(row.name for row in rows if not row.is_void)) == trained:
        return as_classes(rows)
    rows = [row for row in rows if row.value != 0 or not _has_placeholder(content)]
    return as_classes(rows) if _has_background(r.name for r in rows) else _with_background(rows)


def _has_background(names: Iterable[str]) -> bool:
    return BACKGROUND in map(name_key, names)


def _category_rows(categories: list[Any]) -> list[Row]:
    ids = [int(str(category["id"]).removesuffix(".0")) for category in categories]
    rows = [Row(own["name"].strip(), number) for own, number in zip(categories, ids, strict=True)]
    if max(ids, default=0) >= HIGHEST_VALUE:  # no mask could hold such ids
        return [Row(row.name, place) for place, row in enumerate(sorted(rows, key=_VALUE), 1)]
    with contextlib.suppress(ContentError):  # colours are kept if they tell the classes apart
        as_classes(colored := json_files.rows_of(categories))
        rows = colored
    return sorted(rows, key=_VALUE)


def _has_placeholder(content: dict[str, Any]) -> bool:
    """Detect Roboflow's unused category 0, which has the project's name and is every parent."""
    (first, *others), annotations = content["categories"], content.get("annotations") or ()
    is_parent = any(other.get("supercategory") == first["name"] for other in others)
    is_unused = all(annotation.get("category_id") != 0 for annotation in annotations)
    return first["id"] == 0 and first.get("supercategory") == "none" and is_parent and is_unused


def _with_background(rows: list[Row]) -> Classes:
    """Put a background first. Categories keep their ids as values, for masks of those ids."""
    if any(row.color == _BLACK for row in rows):
        rows = [row._replace(color=None) for row in rows]
    background = Row(BACKGROUND, 0, _BLACK if any(row.color for row in rows) else None)
    if all(row.value != 0 for row in rows):
        return as_classes([background, *rows])
    classes = as_classes([background, *(row._replace(value=(row.value or 0) + 1) for row in rows)])
    values = {value - 1: index for value, index in classes.class_of_value.items() if value}
    spare = max(values) + 1
    return dataclasses.replace(classes, values=((spare + (spare == IGNORE), 0), *values.items()))


def _ultralytics_masks(names: dict[int, str], mapping: Any) -> Classes:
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


def _nnunet_rows(labels: dict[str, Any]) -> list[Row]:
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
