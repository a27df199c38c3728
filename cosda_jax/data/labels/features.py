"""Parses a GeoJSON file into polygons with their properties."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cosda_jax import texts
from cosda_jax.data.labels import shapes
from cosda_jax.data.labels.shapes import ShapeError, errors_in
from cosda_jax.errors import CosdaError

_TYPE = re.compile(r'"type"\s*:\s*"Feature(Collection)?"')


@dataclasses.dataclass(eq=False, slots=True)
class Polygon:
    """One polygon of a feature. A feature of several polygons gives one of these for each."""

    path: str
    rings: list[np.ndarray]  # closed, [N, 2]: the outline, then its holes
    bounds: tuple[float, ...]  # left, bottom, right and top
    properties: dict[str, Any]

    def contains(self, x: float, y: float) -> bool:
        """Tell whether a point is inside, by counting the edges that a ray from it crosses."""
        crossings = 0
        for ring in self.rings:
            spans = (ring[:-1, 1] > y) != (ring[1:, 1] > y)
            (x0, y0), (x1, y1) = ring[:-1][spans].T, ring[1:][spans].T
            crossings += int((x < x0 + (y - y0) * (x1 - x0) / (y1 - y0)).sum())
        return crossings % 2 == 1


class Layer(NamedTuple):
    """The content of one GeoJSON file."""

    path: str
    crs: Any  # its `crs` member, or None
    polygons: list[Polygon]
    left_out: Counter[str]  # geometries without an area, by type


def is_geojson(path: str) -> bool:
    """Tell by its name, or else by the two ends of its text, whether a JSON file is GeoJSON."""
    return path.lower().endswith(".geojson") or bool(_TYPE.search(texts.glance(path)))


def read_layer(path: str) -> Layer:
    """Read a collection of features, a single feature or geometry, or QuPath's plain list."""
    polygons, left_out = [], Counter[str]()
    with errors_in(path, CosdaError):
        content = texts.read_json(path)
        if isinstance(content, list):
            content = {"type": "FeatureCollection", "features": content}
        features = content["features"] if content["type"] == "FeatureCollection" else [content]
        for feature in features:
            geometry = feature["geometry"] if feature["type"] == "Feature" else feature
            properties = dict(feature.get("properties") or {})
            for rings in _polygons(geometry, left_out):
                bounds = (*rings[0].min(0).tolist(), *rings[0].max(0).tolist())
                polygons.append(Polygon(path, rings, bounds, properties))
        return Layer(path, content.get("crs"), polygons, left_out)


def bounds_of(polygons: list[Polygon]) -> np.ndarray:
    """Return the polygons' bounding boxes, as [N, 4]."""
    return np.reshape([polygon.bounds for polygon in polygons], (-1, 4))


def extent_of(polygons: list[Polygon]) -> tuple[float, ...]:
    """Return the box around all of the polygons."""
    bounds = bounds_of(polygons)
    return (*bounds[:, :2].min(0, initial=np.inf), *bounds[:, 2:].max(0, initial=-np.inf))


def _polygons(geometry: Any, left_out: Counter[str]) -> Iterator[list[np.ndarray]]:
    kind = geometry["type"] if geometry else "features without a geometry"
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _polygons(part, left_out)
    elif kind in ("Polygon", "MultiPolygon"):
        for polygon in _lists_of_rings(geometry["coordinates"]):
            if sum(map(len, polygon)) > shapes.MAX_VERTICES:
                raise shapes.too_many_vertices()
            rings = list(map(_ring, polygon))
            if len(rings[0]) > 3:
                yield [ring for ring in rings if len(ring) > 3]
            else:
                left_out["polygons of under three points"] += 1
    elif not geometry or kind.removeprefix("Multi") in ("Point", "LineString"):
        left_out[kind] += 1
    else:
        raise ShapeError(f"has a geometry of the unknown type {kind[:40]!r}. Export it again.")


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
        raise ShapeError("has a polygon with an odd number of coordinates. Redraw it.")
    ring = shapes.finite([(x, y) for x, y, *_ in points]).reshape(len(points), 2)
    return np.concatenate([ring, ring[:1]]) if (ring[:1] != ring[-1:]).any() else ring
