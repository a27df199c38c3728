"""Reads GeoJSON over georeferenced images: each image gets the features that overlap it."""

import re
from typing import Any

import numpy as np
import shapely

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.labels import cautions, features
from cosda_jax.data.labels.features import Layer, Polygon
from cosda_jax.data.labels.meanings import interpret
from cosda_jax.data.listing.pairing import Listing, Sample, split_stacks
from cosda_jax.data.pictures import maps
from cosda_jax.data.pictures.files import File, location
from cosda_jax.data.pictures.formats import stored_size
from cosda_jax.errors import ContentError, CosdaError, errors_in, some

# Only codes are passed on: GDAL would open a file or an address that stood here.
_CODE = re.compile(r"(EPSG|ESRI)[:/]+(?:[\d.]+[:/]+)?(\d{1,7})$", re.IGNORECASE)
_LONGITUDE_LATITUDE = "EPSG:4326"


def read_set(query: Query, paths: list[str]) -> Found:
    """Open the maps that the GeoJSON files at `paths` label."""
    legend, images = query.legend, split_stacks(query.images())
    layers = list(map(features.read_layer, paths))
    system = _into_one_system(layers)
    if not (polygons := [polygon for layer in layers for polygon in layer.polygons]):
        raise CosdaError(f"{paths[0]} has no polygon. Give lines and points an area, by a buffer.")
    owners = {path: name for path in paths if (name := query.owners.namesake(path))}
    tree, mapped = shapely.STRtree([polygon.shape for polygon in polygons]), {*owners.values()}
    extent = shapely.box(*features.extent_of([p for p in polygons if p.path not in owners]))
    near, problems = dict[str, list[Polygon]](), []  # the polygons whose bounds meet each image
    for name, image, _ in images.samples:
        try:
            boxes = _ground_of(image, system)
        except BadFileError as error:
            problems.append(str(error))
            continue
        near[name] = [polygons[index] for index in np.unique(tree.query(boxes)[1])]
        if near[name] or shapely.intersects(extent, boxes).any():
            mapped.add(name)
    if not (used := {polygon.path for own in near.values() for polygon in own}):
        first, span = images.samples[0].image, maps.describe(features.extent_of(polygons), system)
        raise CosdaError(
            f"No feature lies on any image: {some(paths, 2)} covers {span}, but {location(first)} "
            f"covers {maps.grid_of(first)}. Check the coordinate system of each."
        )
    polygons = [polygon for polygon in polygons if polygon.path in used]
    classes, areas, rule, notes = interpret(polygons, legend, set(owners), in_pixels=False)

    def read(sample: Sample) -> Label:
        own, blank = near[sample.name], legend.blank if sample.name in mapped else IGNORE
        drawn = _draw(sample.image, {p: classes[p] for p in own if p in classes}, blank, system)
        if areas:
            drawn[_draw(sample.image, {p: 1 for p in own if p in areas}, 0, system) == 0] = IGNORE
        return Label(legend.finish(drawn))

    findings = [each for layer in layers for each in cautions.counted(layer.left_out, layer.path)]
    outlines: dict[bytes, int] = {}
    doubled = [p for p, own in classes.items() if outlines.setdefault(p.shape.wkb, own) != own]
    findings += [cautions.Finding(cautions.COVERED, 1, polygon.path) for polygon in doubled]
    notes += images.notes + cautions.summarize(findings)
    if not areas and (unmapped := sorted(near.keys() - mapped)):
        notes.append(
            f"{len(unmapped)} images lie outside the extent of all features, and are void: "
            f"{some(unmapped, 3)}. If their ground is mapped and empty, outline it in aoi.geojson."
        )
    samples = [
        sample._replace(label=next((p.path for p in near[sample.name] if p in classes), paths[0]))
        for sample in images.samples
        if sample.name in near
    ]
    # An empty file says that there is nothing, which is what was read.
    used |= {layer.path for layer in layers if not (layer.polygons or layer.left_out)}
    reader = LabelReader(read, legend.storage(f"GeoJSON shapes, {rule}"))
    return Found(Listing(samples, images.problems + problems, notes), reader, sorted(used))


def _into_one_system(layers: list[Layer]) -> str:
    """Return the files' coordinate system. If they differ, move all to longitude and latitude."""
    systems = list(map(_system, layers))
    if len(set(systems)) == 1:
        return systems[0]
    for layer, system in zip(layers, systems, strict=True):
        moved = _moved(layer.polygons, system, _LONGITUDE_LATITUDE)
        for polygon, shape in zip(layer.polygons, moved, strict=True):
            polygon.shape = shape
    return _LONGITUDE_LATITUDE


def _system(layer: Layer) -> str:
    """Return the code of a file's coordinate system."""
    with errors_in(layer.path):
        fields = layer.crs["properties"] if layer.crs else {"name": "CRS84"}
        name = f"EPSG:{fields['code']}" if "code" in fields else fields["name"]
        if name.upper().endswith("CRS84"):
            system = _LONGITUDE_LATITUDE
        elif code := _CODE.search(name[-100:]):
            system = f"{code[1].upper()}:{code[2]}"
        else:
            raise ContentError(f"has the unknown `crs` {name[:80]!r}. Export it with an EPSG code.")
        extent = features.extent_of(layer.polygons)
        if system == _LONGITUDE_LATITUDE and (np.abs(extent) > (360, 90) * 2).any():
            raise ContentError(
                f"covers {maps.describe(extent, '')}, which are not longitudes and latitudes. "
                "Export it in EPSG:4326, or with a `crs` that names its system."
            )
    return system


def _moved(polygons: list[Polygon], system: str, wanted: Any) -> list[Any]:
    """Return the polygons' shapes in the coordinate system `wanted`, if there is one."""
    shapes = [polygon.shape for polygon in polygons]
    if not (shapes and wanted) or wanted == system:
        return shapes
    with maps.gdal(f"Cannot place {polygons[0].path} in {wanted}") as rasterio:
        moved = rasterio.warp.transform_geom(system, wanted, shapes)
        return list(map(shapely.geometry.shape, moved))


def _ground_of(image: File, system: str) -> Any:
    """Return an image's bounds in `system` as a box, or as two if they cross the date line."""
    if not (grid := maps.grid_of(image)):
        raise BadFileError(f"{location(image)} has no coordinates. Georeference or remove it.")
    with maps.gdal(f"Cannot place {location(image)} in {system}") as rasterio:
        bounds = rasterio.warp.transform_bounds(grid.crs or system, system, *grid.bounds)
    left, bottom, right, top = bounds
    lefts, rights = ([left], [right]) if left <= right else ([left, -360], [360, right])
    return shapely.box(lefts, bottom, rights, top)


def _draw(image: File, values: dict[Polygon, int], blank: int, system: str) -> np.ndarray:
    """Paint polygons with their values on an image's grid, the smallest last."""
    grid = maps.grid_of(image)
    assert grid
    drawn = np.full(stored_size(grid.path)[::-1], blank, np.uint8)  # which is within the limit
    pairs = zip(_moved(list(values), system, grid.crs), values.values(), strict=True)
    if by_size := sorted(pairs, key=lambda pair: -pair[0].area):
        with maps.gdal(f"Cannot draw on {grid.path}") as rasterio:
            rasterio.features.rasterize(by_size, out=drawn, transform=grid.transform)
    return drawn
