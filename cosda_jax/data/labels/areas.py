"""Tells the objects among GeoJSON polygons from the areas of interest.

Such an area outlines what was labelled. What lies outside it was never looked at, and so is void.
"""

import re
from pathlib import Path
from typing import NamedTuple

import shapely

from cosda_jax.classes import IGNORE, name_key
from cosda_jax.data.labels import cautions
from cosda_jax.data.labels.feature_classes import class_in_name, stated_classes, text_of
from cosda_jax.data.labels.features import Polygon
from cosda_jax.data.labels.legend import Legend
from cosda_jax.errors import CosdaError, some

_NAME = re.compile(r"[ar]ois?|(areas?|regions?) of interest|(study|label+ed|annotated) area")
_NAMING_KEYS = ("name", "type", "class", "label", "classification", "category")
_QUPATHS_NAME = "region*"
_AS_AREA = "If it outlines the labelled area, name it aoi.geojson, or give it the `class` aoi."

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
    classes, rule = stated_classes(objects, legend, tiles)
    rest = [polygon for polygon in objects if polygon not in classes]
    nested = _nested(objects, classes, in_pixels) if rest else []
    if in_pixels:  # QuPath's objects lie inside the unclassified regions in which they were sought
        regions = {a for a, b in nested if b in classes or _is_found_in(a, b)}
        files = {region.path for region in regions}
        areas |= {polygon for polygon in objects if polygon.path in files}
        rest = [polygon for polygon in rest if polygon not in regions]
        nested = [pair for pair in nested if pair[0] not in regions]
    findings = []
    if rest and legend.foreground is not None and legend.foreground not in classes.values():
        _refuse_doubts(rest, nested, legend.classes.names[legend.foreground], tiles)
        classes |= dict.fromkeys(rest, legend.foreground)
        rule = rule or f"all {legend.classes.names[legend.foreground]}"
    elif rest:
        stating = {polygon.path for polygon in classes} | (tiles if classes else set())
        doubtful = [outer for outer, inner in nested if inner in classes]
        for polygon in [*doubtful, *(p for p in rest if p.path not in stating)][:1]:
            raise CosdaError(
                f"{polygon.path} has a feature with no class among its properties "
                f"({some(list(polygon.properties)) or 'none'}). If it is an object, give it a "
                f"property `class` with the name of one. {_AS_AREA}"
            )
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
    files = {path for path in paths if _names_area(path) and class_in_name(path, legend) is None}
    files = files if files != paths else set()

    def is_area(polygon: Polygon) -> bool:
        texts = [text_of(v) for key, v in polygon.properties.items() if key.lower() in _NAMING_KEYS]
        keys = [name_key(text).rstrip(" 0123456789") for text in texts]
        if polygon.path in files or any(k == _QUPATHS_NAME or _NAME.fullmatch(k) for k in keys):
            return all(legend.find(text_of(v)) is None for v in polygon.properties.values())
        return False

    areas = set(filter(is_area, polygons))
    return areas if len(areas) < len(polygons) else set()


def _names_area(path: str) -> bool:
    in_stem = re.search(rf"\b({_NAME.pattern})\b", _words(path))
    return bool(in_stem or _NAME.fullmatch(name_key(Path(path).parent.name)))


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


def _refuse_doubts(polygons: list[Polygon], nested: _Pairs, name: str, tiles: set[str]) -> None:
    """Raise if polygons that state no class may not all be of the class `name`."""
    outers, inners = ({pair[side] for pair in nested} for side in (0, 1))
    if len(inners) > max(1, (len(polygons) - len(outers)) / 2):
        raise CosdaError(
            f"An outline in {nested[0][0].path} has no class, and encloses others. If it is "
            f"an object, give it the property `class` {name}, and the others too. {_AS_AREA}"
        )
    kinds = {
        "" if path in tiles else _words(path): path for path in sorted({p.path for p in polygons})
    }
    if len(kinds) > 1:
        raise CosdaError(
            f"{some(sorted(kinds.values()), 3)} state no class, and may hold different things. Put "
            f"those of the class {name} in a folder of that name, and move any other away. "
            f"{_AS_AREA}"
        )
