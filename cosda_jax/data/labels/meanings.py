"""Decides what each GeoJSON polygon stands for: a class, or an area of interest.

A property or the file's name states the class. An area of interest outlines what was labelled.
What lies outside it was never looked at, and so is void.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from cosda_jax.classes import IGNORE, name_key
from cosda_jax.data.labels import cautions
from cosda_jax.data.labels.features import Polygon
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.storage import INVALID
from cosda_jax.errors import CosdaError, errors_in, some

# Names of properties, as `name_key` spells them. The first holds classes whatever its values are.
_CLASS_KEY = re.compile(r"(class|label|category)[ -]?(name|id|value|code)?|classification|dn")
_LIKELY_KEY = re.compile(r"(land ?)?(cover|use)|lu?lc|lc|(grid ?)?code|value|type|kind|cls|target")
_NO_CLASS_KEY = re.compile(
    r"(.* )?(f|g|u|o|object|feature)?id|index|number|no|nr|(shape )?(area|len(gth?)?)|is ?locked"
)
_TRUTHS = {"false": False, "no": False, "true": True, "yes": True}
_QUPATHS_VOID = "ignore*"
_AREA = re.compile(r"[ar]ois?|(areas?|regions?) of interest|(study|label+ed|annotated) area")
_NAMING_KEYS = ("name", "type", "class", "label", "classification", "category")
_QUPATHS_AREA = "region*"

_Column = dict[str, int | None]  # a property's distinct values, with the class that each means
_Pairs = list[tuple[Polygon, Polygon]]  # of an outer polygon and an inner one


class Meaning(NamedTuple):
    """What a set's polygons stand for."""

    classes: dict[Polygon, int]
    areas: set[Polygon]
    rule: str  # in words, for the line that `inspect` prints
    warnings: list[str]


def interpret(
    polygons: list[Polygon], legend: Legend, tiles: set[str], *, in_pixels: bool
) -> Meaning:
    """Give each polygon a class, or find it to be an area. Refuse one that could be either.

    `tiles` are the files that are named after an image, and so after no class.
    """
    areas = _named_as_areas(polygons, legend)
    objects = [polygon for polygon in polygons if polygon not in areas]
    classes, rule = _stated_classes(objects, legend, tiles)
    rest = [polygon for polygon in objects if polygon not in classes]
    nested = _nested(objects, classes, in_pixels) if rest else []
    if in_pixels:  # QuPath's objects lie inside the unclassified regions in which they were sought
        regions = {a for a, b in nested if b in classes or _is_found_in(a, b)}
        files = {region.path for region in regions}
        areas |= {polygon for polygon in objects if polygon.path in files}
        rest = [polygon for polygon in rest if polygon not in regions]
        nested = [pair for pair in nested if pair[0] not in regions]
    findings, foreground = [], legend.foreground
    if rest and foreground is not None and foreground not in classes.values():
        # They are all foreground, unless some enclose the others, or their files are of two kinds.
        outers, inners = ({pair[side] for pair in nested} for side in (0, 1))
        _refuse([nested[0][0]] if len(inners) > max(1, (len(rest) - len(outers)) / 2) else [])
        _refuse(rest if len({p.path not in tiles and _words(p.path) for p in rest}) > 1 else [])
        classes |= dict.fromkeys(rest, foreground)
        rule = rule or f"all {legend.classes.names[foreground]}"
    elif rest:
        stating = {polygon.path for polygon in classes} | (tiles if classes else set())
        _refuse([outer for outer, inner in nested if inner in classes])
        _refuse([polygon for polygon in rest if polygon.path not in stating])
        classes |= dict.fromkeys(rest, IGNORE)
        findings = [cautions.Finding(cautions.UNCLASSED, 1, polygon.path) for polygon in rest]
    if areas:
        where = some(sorted({area.path for area in areas}), 2)
        rule += f", and void outside the area of interest in {where}"
    return Meaning(classes, areas, rule, cautions.summarize(findings))


def _named_as_areas(polygons: list[Polygon], legend: Legend) -> set[Polygon]:
    """Return the polygons that their file, folder or a property calls an area of interest.

    If all are called so, as in AOI_2_Vegas.geojson, the name is only that of the place.
    """
    paths = {polygon.path for polygon in polygons}
    files = {path for path in paths if _names_area(path) and _class_in_name(path, legend) is None}
    files = files if files != paths else set()

    def is_area(polygon: Polygon) -> bool:
        texts = [_text_of(v) for k, v in polygon.properties.items() if k.lower() in _NAMING_KEYS]
        keys = [name_key(text).rstrip(" 0123456789") for text in texts]
        is_named = any(key == _QUPATHS_AREA or _AREA.fullmatch(key) for key in keys)
        classes = (legend.find(_text_of(value)) for value in polygon.properties.values())
        return (is_named or polygon.path in files) and all(index is None for index in classes)

    areas = set(filter(is_area, polygons))
    return areas if len(areas) < len(polygons) else set()


def _names_area(path: str) -> bool:
    in_stem = re.search(rf"\b({_AREA.pattern})\b", _words(path))
    return bool(in_stem or _AREA.fullmatch(name_key(Path(path).parent.name)))


def _words(path: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", name_key(Path(path).stem)))


def _nested(polygons: list[Polygon], classes: dict[Polygon, int], by_file: bool) -> _Pairs:
    """Pair each polygon without a class with the far smaller ones that have their centre in it."""
    groups, pairs = dict[str, list[Polygon]](), _Pairs()
    for polygon in polygons:
        groups.setdefault(polygon.path if by_file else "", []).append(polygon)
    for own in groups.values():
        shapes = [polygon.shape for polygon in own]
        found = shapely.STRtree(shapely.centroid(shapes)).query(shapes, "contains")
        areas = shapely.area(shapes)[found]
        pairs += [(own[i], own[j]) for i, j in found.T[areas[0] > 2 * areas[1]]]
    return [pair for pair in pairs if pair[0] not in classes]


def _is_found_in(outer: Polygon, inner: Polygon) -> bool:
    kinds = [polygon.properties.get("objectType") for polygon in (outer, inner)]
    return kinds[0] == "annotation" and kinds[1] in ("detection", "cell")


def _refuse(unclear: list[Polygon]) -> None:
    """Raise if there are any polygons whose meaning is `unclear`."""
    if unclear:
        raise CosdaError(
            f"{some(sorted({p.path for p in unclear}), 3)} has a feature with no class among its "
            f"properties ({some(list(unclear[0].properties)) or 'none'}). If it is an object, give "
            "it the property `class`, or put its file in a folder named after its class. If it "
            "outlines the labelled area, name it aoi.geojson, or give it the `class` aoi."
        )


def _text_of(value: Any) -> str:
    """Spell a property's value as a name. QuPath nests the name in a record."""
    if isinstance(value, dict):
        value = value.get("name") or ": ".join(map(str, value.get("names") or [value]))
    return str(value).removesuffix(".0")


def _class_in_name(path: str, legend: Legend, *, by_stem: bool = True) -> int | None:
    """Return the one class that a file or its folder is named after, as in buildings.geojson."""
    words = f" {' '.join(re.findall(r'[^ .-]+', name_key(Path(path).stem)))} " * by_stem
    folder = name_key(Path(path).parent.name)
    spellings = [[name_key(name) + end for end in ("", "s", "es")] for name in legend.classes.names]
    found = [i for i, own in enumerate(spellings) if any(f" {each} " in words for each in own)]
    found = found or [i for i, own in enumerate(spellings) if folder in own]
    return found[0] if len(found) == 1 else None


def _stated_classes(
    polygons: list[Polygon], legend: Legend, tiles: set[str]
) -> tuple[dict[Polygon, int], str]:
    """Return the class of each polygon that states one, and words for how they state it."""
    columns: dict[str, _Column] = {}
    paths = dict.fromkeys(polygon.path for polygon in polygons)
    of_file = {path: _class_in_name(path, legend, by_stem=path not in tiles) for path in paths}
    for polygon in polygons:
        for key, value in polygon.properties.items():
            if value is not None and (text := _text_of(value)) not in columns.setdefault(key, {}):
                columns[key][text] = _class_of(text, key, legend)
    unnamed = [path for path, index in of_file.items() if index is None]
    keys, classes = _class_keys(columns, legend, unnamed), {}
    for polygon in polygons:
        texts = {k: _text_of(v) for k in keys if (v := polygon.properties.get(k)) is not None}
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
