"""Parses a GeoJSON file into polygons with their properties."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from cosda_jax import texts
from cosda_jax.data.labels import cautions, shapes
from cosda_jax.errors import ContentError, errors_in


@dataclasses.dataclass(eq=False, slots=True)
class Polygon:
    """One polygon of a feature. A feature of several polygons gives one of these for each."""

    path: str
    shape: shapely.Polygon
    properties: dict[str, Any]


class Layer(NamedTuple):
    """The content of one GeoJSON file."""

    path: str
    crs: Any  # its `crs` member, or None
    polygons: list[Polygon]
    left_out: Counter[str]  # how many geometries without an area each warning concerns


def read_layer(path: str) -> Layer:
    """Read a collection of features, a single feature or geometry, or QuPath's plain list."""
    polygons, left_out, planes = [], Counter[str](), set()
    with errors_in(path):
        content = texts.read_json(path)
        for feature in _features(content):
            geometry = feature["geometry"] if feature["type"] == "Feature" else feature
            properties = dict(feature.get("properties") or {})
            properties.pop("childObjects", None)
            plane = (geometry or {}).get("plane") or {}
            planes.add((plane.get("z", 0), plane.get("t", 0)))
            for outline, *holes in _polygons(geometry, left_out):
                polygons.append(Polygon(path, shapely.Polygon(outline, holes), properties))
        if len(planes) > 1:
            raise ContentError(
                f"has outlines on {len(planes)} planes of a stack, but a file labels one image. "
                "Save each plane as an image, with a GeoJSON file of that plane's outlines alone."
            )
    crs = content.get("crs") if isinstance(content, dict) else None
    return Layer(path, crs, polygons, left_out)


def extent_of(polygons: list[Polygon]) -> tuple[float, ...]:
    """Return the box around all of the polygons, which is NaN if there are none."""
    return shapely.GeometryCollection([polygon.shape for polygon in polygons]).bounds


def _features(content: Any) -> Iterator[dict[str, Any]]:
    """Yield each feature, and then those that QuPath nests in it."""
    if not isinstance(content, list) and content["type"] != "FeatureCollection":
        yield content
        content = (content.get("properties") or {}).get("childObjects") or []
    for feature in content if isinstance(content, list) else content["features"]:
        yield from _features(feature)


def _polygons(geometry: Any, left_out: Counter[str]) -> Iterator[list[np.ndarray]]:
    kind = geometry["type"] if geometry else "features without a geometry"
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _polygons(part, left_out)
    elif kind in ("Polygon", "MultiPolygon"):
        for polygon in _lists_of_rings(geometry["coordinates"]):
            rings = list(map(_ring, polygon))
            if len(rings[0]) > 3:
                yield [ring for ring in rings if len(ring) > 3]
            else:
                left_out[cautions.left_out("polygons of under three points")] += 1
    elif not geometry or kind.removeprefix("Multi") in ("Point", "LineString"):
        left_out[cautions.left_out(kind)] += 1
    else:
        raise ContentError(f"has a geometry of the unknown type {kind[:40]!r}. Export it again.")


def _lists_of_rings(coordinates: list[Any]) -> Iterator[list[Any]]:
    """Yield each polygon. The depth of the lists decides, since scripts often get it wrong."""
    depth, first = 0, coordinates
    while isinstance(first, list) and first:
        depth, first = depth + 1, first[0]
    if depth > 3 or first == []:
        for part in coordinates:
            yield from _lists_of_rings(part)
    else:
        yield coordinates if depth == 3 else [coordinates]


def _ring(points: list[Any]) -> np.ndarray:
    """Return a polygon's ring as closed [N, 2] coordinates, dropping any heights."""
    if any(len(point) < 2 for point in points):
        raise ContentError("has a polygon with an odd number of coordinates. Redraw it.")
    ring = shapes.finite([(x, y) for x, y, *_ in points]).reshape(len(points), 2)
    return np.concatenate([ring, ring[:1]]) if (ring[:1] != ring[-1:]).any() else ring
