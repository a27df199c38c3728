"""Finds the areas of interest among GeoJSON polygons: outlines of the ground that was labelled.

Such an outline is no object. What lies outside it was never looked at, and so is void.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cosda_jax.classes import name_key
from cosda_jax.data.labels.cautions import Caution
from cosda_jax.data.labels.feature_classes import class_in_name, text_of, words_of
from cosda_jax.data.labels.features import Polygon, bounds_of, extent_of
from cosda_jax.data.labels.legend import Legend
from cosda_jax.errors import some

_NAME = re.compile(r"[ar]ois?|(areas?|regions?) of interest|(study|label+ed|annotated) area")
_NAMING_KEYS = ("name", "type", "class", "label", "classification", "category")
_QUPATHS_NAME = "region*"
_PROBES = 64  # polygons that are tested for lying inside another


def named_as_areas(polygons: list[Polygon], legend: Legend) -> set[Polygon]:
    """Return the polygons that their file, folder or a property calls an area of interest.

    If all are called so, as in AOI_2_Vegas.geojson, the name is only that of the place.
    """
    paths = {polygon.path for polygon in polygons}
    files = {path for path in paths if _names_area(path) and class_in_name(path, legend) is None}
    files = files if files != paths else set()

    def is_area(polygon: Polygon) -> bool:
        texts = [text_of(v) for key, v in polygon.properties.items() if key.lower() in _NAMING_KEYS]
        keys = [name_key(text).rstrip(" 0123456789") for text in texts]
        if not (
            polygon.path in files or any(k == _QUPATHS_NAME or _NAME.fullmatch(k) for k in keys)
        ):
            return False
        return all(legend.find(text_of(value)) is None for value in polygon.properties.values())

    areas = set(filter(is_area, polygons))
    return areas if len(areas) < len(polygons) else set()


def enclosing(
    polygons: list[Polygon], is_stated: Callable[[Polygon], bool], tiles: set[str]
) -> set[Polygon]:
    """Return the polygons without a class that enclose the others, and so look like an area.

    That is a file which encloses most of the other files, or one polygon around all others. `tiles`
    are the files that are named after an image, which are not taken as a whole.
    """
    files: dict[str, list[Polygon]] = {}
    for polygon in polygons:
        files.setdefault(polygon.path, []).append(polygon)
    probes = polygons[:: math.ceil(len(polygons) / _PROBES) or 1]
    found = set()
    for path, own in files.items():
        others = [probe for probe in probes if probe.path != path]
        is_possible = others and path not in tiles and not any(map(is_stated, own))
        if is_possible and _encloses(own, others, len(others) // 2 + 1):
            found.update(own)
    if polygons and not found:
        largest = polygons[_sizes(bounds_of(polygons)).argmax()]
        others = [probe for probe in probes if probe is not largest]
        is_enough = len(others) > 1 or any(map(is_stated, others))
        if is_enough and not is_stated(largest) and _encloses([largest], others, len(others)):
            found.add(largest)
    return found


def guess_warning(areas: set[Polygon]) -> list[str]:
    """Word the warning that `enclosing` has found these areas, if there are any."""
    text = (
        f"An outline in {some(sorted({area.path for area in areas}), 3)} has no class and encloses "
        "the other features. It is read as the labelled area, and what lies outside it as void. "
        "If it is an object, give it a property `class`."
    )
    return [Caution(text)] if areas else []


def _names_area(path: str) -> bool:
    in_stem = re.search(rf"\b({_NAME.pattern})\b", " ".join(words_of(path)))
    return bool(in_stem or _NAME.fullmatch(name_key(Path(path).parent.name)))


def _encloses(outer: list[Polygon], inner: list[Polygon], fewest: int) -> bool:
    """Tell whether at least `fewest` of `inner` have their centre in a larger one of `outer`."""
    boxes, (left, bottom, right, top) = bounds_of(inner), extent_of(outer)
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    is_near = ((centres >= (left, bottom)) & (centres <= (right, top))).all(1)
    if is_near.sum() < fewest:
        return False
    around, count = bounds_of(outer), 0
    for centre, size in zip(centres[is_near], _sizes(boxes)[is_near], strict=True):
        holds = (around[:, :2] <= centre).all(1) & (around[:, 2:] >= centre).all(1)
        candidates = np.flatnonzero(holds & (_sizes(around) > 2 * size))
        count += any(outer[index].contains(*centre) for index in candidates)
    return count >= fewest


def _sizes(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2:] - boxes[:, :2]).prod(1)
