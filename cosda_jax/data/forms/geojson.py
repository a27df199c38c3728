"""Reads GeoJSON over georeferenced images: each image gets the features that overlap it."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cosda_jax import texts
from cosda_jax.classes import name_key
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Form, Found, Label, LabelReader, Query
from cosda_jax.data.forms.stacks import split_stacks
from cosda_jax.data.labels import placing, shapes
from cosda_jax.data.labels.legend import Legend, without_area
from cosda_jax.data.labels.lookup import INVALID, value_table
from cosda_jax.data.labels.shapes import ShapeError, errors_in
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures import grids
from cosda_jax.data.pictures.files import location
from cosda_jax.data.pictures.formats import stored_size
from cosda_jax.data.pictures.grids import Grid
from cosda_jax.errors import CosdaError, some

_TYPE = re.compile(r'"type"\s*:\s*"Feature(Collection)?"')
# Only codes are passed on: GDAL would open a file or an address that stood here.
_CODE = re.compile(r"(EPSG|ESRI)[:/]+(?:[\d.]+[:/]+)?(\d{1,7})$", re.IGNORECASE)
_LONGITUDE_LATITUDE = "EPSG:4326"
_CLASS_KEY = re.compile(r"(class|label|category)[ -]?(name|id|value|code)?|classification|dn")


class _Layer(NamedTuple):
    path: str
    system: str
    polygons: list[list[np.ndarray]]  # of rings
    bounds: np.ndarray  # [polygons, 4]
    properties: list[dict[str, Any]]
    left_out: set[str]


class _Footprint(NamedTuple):
    grid: Grid
    system: Any
    places: list[np.ndarray]  # the polygons that it may show, of each layer


def find(query: Query) -> Found | None:
    """Open a set that GeoJSON files label. Returns None if it has none."""
    if not query.coding or not query.has_pictures:
        return None
    paths = query.documents(".geojson", ".json")
    paths = [p for p in paths if p.lower().endswith(".geojson") or _TYPE.search(texts.glance(p))]
    if not paths or not any(map(grids.grid_of, query.pictures.paths)):
        return None
    rasterio = placing.import_rasterio(f"{paths[0]} must be drawn on the grids of the images.")
    legend, images, layers = (
        Legend(query.coding),
        split_stacks(query.images()),
        list(map(_read, paths)),
    )
    grounds, problems = _grounds(rasterio, images, layers)
    touched = {i for g in grounds.values() for i, places in enumerate(g.places) if len(places)}
    if not touched:
        raise CosdaError(problems[0] if not grounds else _apart(layers, grounds))
    used = {index: layers[index] for index in sorted(touched)}
    key = _class_key([p for layer in used.values() for p in layer.properties], legend)
    classes = {i: _classes(layer, key, legend, query.coding) for i, layer in used.items()}

    def read(sample: Sample) -> Label:
        grid, system, places = grounds[sample]
        drawn = np.full(stored_size(grid.path)[::-1], legend.blank, np.uint8)  # within the limit
        for index, layer in used.items():
            if not len(places[index]):
                continue
            rings = ([ring.tolist() for ring in layer.polygons[place]] for place in places[index])
            polygons = [{"type": "Polygon", "coordinates": polygon} for polygon in rings]
            with placing.projecting(rasterio, layer.path, location(sample.image)):
                if system and system != rasterio.CRS.from_string(layer.system):
                    polygons = rasterio.warp.transform_geom(layer.system, system, polygons)
                pairs = zip(polygons, classes[index][places[index]].tolist(), strict=True)
                transform = rasterio.Affine(*grid.transform)
                rasterio.features.rasterize(pairs, out=drawn, transform=transform)
        labels, notice = legend.finish(drawn)
        return Label(labels, notice=notice)

    def holder(ground: _Footprint) -> str:
        return layers[max(used, key=lambda index: len(ground.places[index]))].path

    grounds = {sample._replace(label=holder(ground)): ground for sample, ground in grounds.items()}
    notes = list(images.notes)
    if bare := [s.name for s, ground in grounds.items() if not any(map(len, ground.places))]:
        notes.append(
            f"No feature lies on {len(bare)} images, which are read as background: "
            f"{some(bare, 3)}. If their ground was never mapped, move them away."
        )
    by = f"by their property {key!r}" if key else f"all {legend.classes.names[_other(legend)]}"
    left_out = without_area({kind for layer in layers for kind in layer.left_out})
    rule = "the later in the file wins"
    storage = legend.storage(f"GeoJSON shapes, {by}", rule, left_out)
    # An empty file says that there is nothing, which is what was read.
    read_files = [
        x.path for i, x in enumerate(layers) if i in used or not (x.polygons or x.left_out)
    ]
    listing = Listing(list(grounds), images.problems + problems, notes)
    return Found(listing, LabelReader(read, storage), read_files)


def _read(path: str) -> _Layer:
    polygons, properties, left_out = [], [], set[str]()
    with errors_in(path, CosdaError):
        content = texts.read_json(path)
        features = content["features"] if content["type"] == "FeatureCollection" else [content]
        for feature in features:
            geometry = feature["geometry"] if feature["type"] == "Feature" else feature
            for rings in _polygons(geometry, left_out):
                polygons.append(rings)
                properties.append(dict(feature.get("properties") or {}))
        bounds = np.reshape([(*p[0].min(0), *p[0].max(0)) for p in polygons], (-1, 4))
        return _Layer(path, _system(content, bounds), polygons, bounds, properties, left_out)


def _polygons(geometry: Any, left_out: set[str]) -> Iterator[list[np.ndarray]]:
    kind = geometry["type"] if geometry else "features without a geometry"
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _polygons(part, left_out)
    elif kind in ("Polygon", "MultiPolygon"):
        coordinates = geometry["coordinates"]
        for polygon in [coordinates] if kind == "Polygon" else coordinates:
            if sum(map(len, polygon)) > shapes.MAX_VERTICES:
                raise shapes.too_many_vertices()
            rings = list(map(_ring, polygon))
            if rings and len(rings[0]) > 3:
                yield [ring for ring in rings if len(ring) > 3]
    elif not geometry or kind.removeprefix("Multi") in ("Point", "LineString"):
        left_out.add(kind)
    else:
        raise ShapeError(f"has a geometry of the unknown type {kind[:40]!r}. Export it again.")


def _ring(points: list[Any]) -> np.ndarray:
    """Return a polygon's ring as closed [N, 2] coordinates, dropping any heights."""
    if any(len(point) < 2 for point in points):
        raise ShapeError("has a polygon with an odd number of coordinates. Redraw it.")
    ring = shapes.finite([(x, y) for x, y, *_ in points]).reshape(len(points), 2)
    return np.concatenate([ring, ring[:1]]) if (ring[:1] != ring[-1:]).any() else ring


def _system(content: dict[str, Any], bounds: np.ndarray) -> str:
    name = "CRS84"
    if stated := content.get("crs"):
        fields = stated["properties"]
        name = f"EPSG:{fields['code']}" if "code" in fields else fields["name"]
    if name.upper().endswith("CRS84"):
        system = _LONGITUDE_LATITUDE
    elif code := _CODE.search(name[-100:]):
        system = f"{code[1].upper()}:{code[2]}"
    else:
        raise ShapeError(f"has the unknown `crs` {name[:80]!r}. Export it with an EPSG code.")
    if system == _LONGITUDE_LATITUDE and (np.abs(bounds) > (360, 90) * 2).any():
        raise ShapeError(
            f"covers {_extent(bounds, '')}, which are not longitudes and latitudes. Export it in "
            "EPSG:4326, or with a `crs` that names its system."
        )
    return system


def _grounds(
    rasterio: Any, images: Listing, layers: list[_Layer]
) -> tuple[dict[Sample, _Footprint], list[str]]:
    grounds, problems = {}, []
    # Searched all at once, since a set may have a file for each tile.
    systems = {layer.system: layer.path for layer in layers}
    kinds = np.array([list(systems).index(layer.system) for layer in layers])
    extents = np.array([_around(layer.bounds) for layer in layers])
    nowhere = np.empty(0, int)
    for sample in (images.samples[index] for index in range(len(images.samples))):
        where = location(sample.image)
        if not (grid := grids.grid_of(sample.image)):
            problems.append(f"{where} has no coordinates. Georeference it, or move it away.")
            continue
        places = [nowhere] * len(layers)
        try:
            for kind, (name, path) in enumerate(systems.items()):
                with placing.projecting(rasterio, path, where):
                    system, bounds = placing.system_of(rasterio, grid), grid.bounds
                    if system:
                        bounds = rasterio.warp.transform_bounds(system, name, *bounds)
                for index in np.flatnonzero(_meet(extents, bounds) & (kinds == kind)):
                    places[index] = np.flatnonzero(_meet(layers[index].bounds, bounds))
        except BadFileError as error:
            problems.append(str(error))
        else:
            grounds[sample] = _Footprint(grid, system, places)
    return grounds, problems


def _meet(boxes: np.ndarray, bounds: tuple[float, ...]) -> np.ndarray:
    left, bottom, right, top = bounds
    sides = boxes[:, 2] >= left, boxes[:, 0] <= right
    across = sides[0] & sides[1] if left <= right else sides[0] | sides[1]  # over the date line
    return across & (boxes[:, 3] >= bottom) & (boxes[:, 1] <= top)


def _around(bounds: np.ndarray) -> tuple[float, ...]:
    return (*bounds[:, :2].min(0, initial=np.inf), *bounds[:, 2:].max(0, initial=-np.inf))


def _extent(bounds: np.ndarray, system: str) -> str:
    return grids.describe(_around(bounds), system)


def _apart(layers: list[_Layer], grounds: dict[Sample, _Footprint]) -> str:
    layer, grid = max(layers, key=lambda x: len(x.polygons)), next(iter(grounds.values())).grid
    if not layer.polygons:
        return f"{layer.path} has no polygon. Give lines and points an area, with a buffer."
    return (
        f"No feature lies on any image: {layer.path} covers {_extent(layer.bounds, layer.system)}, "
        f"but {grid.path} covers {grid}. Check the coordinate system of each."
    )


def _class_key(properties: list[dict[str, Any]], legend: Legend) -> str:
    """Return the name of the property that holds the class, or "" if none does."""
    hits: dict[str, int] = {}
    for feature in properties:
        for key, value in feature.items():
            is_name = isinstance(value, str) and legend.find(value) is not None
            if value is not None:
                hits[key] = hits.get(key, 0) + is_name
    # With two classes, a survey's own `type` or `name` may match now and then by chance.
    fewest = len(properties) if len(legend.classes) == 2 else 1
    is_usual = {key: bool(_CLASS_KEY.fullmatch(name_key(key))) for key in hits}
    keys = [key for key in hits if is_usual[key] or hits[key] >= fewest]
    return max(keys, key=lambda key: (hits[key], is_usual[key]), default="")


def _classes(layer: _Layer, key: str, legend: Legend, coding: Coding) -> np.ndarray:
    def class_of(feature: dict[str, Any]) -> int:
        value = feature.get(key)
        if value is None and len(legend.classes) == 2:
            return _other(legend)
        if value is None:
            raise ShapeError(
                f"has a feature with no class among its properties ({some(list(feature)) or 'none'}"
                "). Give each a property `class` with the name of one."
            )
        name = str(value["name"] if isinstance(value, dict) else value)
        if legend.find(name) is None and (number := re.fullmatch(r"(\d{1,5})(\.0)?", name)):
            stored = int(number[1])  # as a label picture would hold it
            if stored < 2**16 and (index := int(value_table(coding)[stored])) != INVALID:
                return index
        return legend.index(name)

    with errors_in(layer.path, CosdaError):
        return np.array(list(map(class_of, layer.properties)))


def _other(legend: Legend) -> int:
    """Return the one of two classes that is not the background."""
    return int(legend.background == 0)


FORM = Form(find)
