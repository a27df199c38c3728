"""Finds the class that each GeoJSON feature states, by a property or by the name of its file."""

import re
from pathlib import Path
from typing import Any

from cosda_jax.classes import IGNORE, name_key
from cosda_jax.data.labels.features import Polygon
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.storage import INVALID
from cosda_jax.errors import CosdaError, errors_in

# Names of properties, as `name_key` spells them. The first holds classes whatever its values are.
_CLASS_KEY = re.compile(r"(class|label|category)[ -]?(name|id|value|code)?|classification|dn")
_LIKELY_KEY = re.compile(r"(land ?)?(cover|use)|lu?lc|lc|(grid ?)?code|value|type|kind|cls|target")
_NO_CLASS_KEY = re.compile(
    r"(.* )?(f|g|u|o|object|feature)?id|index|number|no|nr|(shape )?(area|len(gth?)?)|is ?locked"
)
_TRUTHS = {"false": False, "no": False, "true": True, "yes": True}
_QUPATHS_VOID = "ignore*"

_Column = dict[str, int | None]  # a property's distinct values, with the class that each means


def text_of(value: Any) -> str:
    """Spell a property's value as a name. QuPath nests the name in a record."""
    if isinstance(value, dict):
        value = value.get("name") or ": ".join(map(str, value.get("names") or [value]))
    return str(value).removesuffix(".0")


def class_in_name(path: str, legend: Legend, *, by_stem: bool = True) -> int | None:
    """Return the one class that a file or its folder is named after, as in buildings.geojson."""
    words = f" {' '.join(re.findall(r'[^ .-]+', name_key(Path(path).stem)))} " * by_stem
    folder = name_key(Path(path).parent.name)
    spellings = [[name_key(name) + end for end in ("", "s", "es")] for name in legend.classes.names]
    found = [i for i, own in enumerate(spellings) if any(f" {each} " in words for each in own)]
    found = found or [i for i, own in enumerate(spellings) if folder in own]
    return found[0] if len(found) == 1 else None


def stated_classes(
    polygons: list[Polygon], legend: Legend, tiles: set[str]
) -> tuple[dict[Polygon, int], str]:
    """Return the class of each polygon that states one, and words for how they state it."""
    columns: dict[str, _Column] = {}
    paths = dict.fromkeys(polygon.path for polygon in polygons)
    of_file = {path: class_in_name(path, legend, by_stem=path not in tiles) for path in paths}
    for polygon in polygons:
        for key, value in polygon.properties.items():
            if value is not None and (text := text_of(value)) not in columns.setdefault(key, {}):
                columns[key][text] = _class_of(text, key, legend)
    unnamed = [path for path, index in of_file.items() if index is None]
    keys, classes = _class_keys(columns, legend, unnamed), {}
    for polygon in polygons:
        texts = {k: text_of(v) for k in keys if (v := polygon.properties.get(k)) is not None}
        found = {columns[key][text]: key for key, text in texts.items()}
        if len(found) > 1:
            first, second, *_ = found.values()
            raise CosdaError(
                f"In {polygon.path}, {first!r} and {second!r} give a feature different classes. To "
                f"read {first!r}, remove {second!r} from the file. To read {second!r}, remove "
                f"{first!r}."
            )
        if None in found:
            with errors_in(polygon.path):
                legend.index(texts[found[None]])
        if (index := next(iter(found), of_file[polygon.path])) is not None:
            classes[polygon] = index
    rule = f"by their property {keys[0]!r}" if keys else "by the names of their files"
    return classes, rule * bool(classes)


def _class_of(text: str, key: str, legend: Legend) -> int | None:
    """Read a property's value as a class's name, as yes or no, or as the class's stored value."""
    if (index := legend.find(text)) is not None:
        return index
    if text.lower() == _QUPATHS_VOID:
        return IGNORE
    truth = _TRUTHS.get(text.lower())
    if legend.foreground is not None and legend.find(key) == legend.foreground:
        truth = truth is not False and text != "0"  # as OpenStreetMap's building=house
    if truth is not None and legend.foreground is not None:
        return legend.foreground if truth else legend.background
    is_value = re.fullmatch(r"[0-9]{1,5}", text) and int(text) < 2**16
    index = int(legend.class_of_value[int(text)]) if is_value else INVALID
    return None if index == INVALID else index


def _class_keys(columns: dict[str, _Column], legend: Legend, unnamed: list[str]) -> list[str]:
    """Return the properties that hold the classes. `unnamed` are the files not named after one."""
    foreground, names = legend.foreground, {k: set(map(legend.find, columns[k])) for k in columns}
    usual = [k for k in columns if _CLASS_KEY.fullmatch(name_key(k))]
    usual += [k for k in columns if foreground is not None and legend.find(k) == foreground]
    # With two classes, a property that only ever says the second adds nothing.
    named = [k for k in columns if names[k] != {None} and (k in usual or names[k] != {foreground})]
    telling = [k for k in columns if not _NO_CLASS_KEY.fullmatch(name_key(k))]
    varying = {k: columns[k].values() for k in telling if len(columns[k]) > 1}
    likely = [k for k in varying if _LIKELY_KEY.fullmatch(name_key(k))]
    for keys in (named, usual, likely):  # a name is surer than a number
        if fitting := [key for key in keys if None not in columns[key].values()]:
            return fitting
        if faulty := [key for key in keys if key in usual or (unnamed and keys is named)]:
            return faulty[:1]  # whose unknown value is then refused
    switches = [k for k, own in varying.items() if len(own) <= 3 and legend.background in own]
    if unnamed and foreground is not None and (doubtful := likely + switches):
        name = legend.classes.names[foreground]
        raise CosdaError(
            f"The property {doubtful[0]!r} in {unnamed[0]} may hold classes. If it does, rename it "
            f"`class`. If every feature is {name}, put the files in a folder named {name}."
        )
    return []
