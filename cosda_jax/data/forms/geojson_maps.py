"""Reads GeoJSON over georeferenced images: each image gets the features that overlap it."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import shapely

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.stacks import split_stacks
from cosda_jax.data.labels import cautions, features
from cosda_jax.data.labels.areas import interpret
from cosda_jax.data.labels.cautions import Finding
from cosda_jax.data.labels.features import Layer, Polygon
from cosda_jax.data.listing.samples import Listing, Sample
from cosda_jax.data.pictures import maps
from cosda_jax.data.pictures.files import location
from cosda_jax.data.pictures.formats import stored_size
from cosda_jax.errors import ContentError, CosdaError, errors_in, some

# Only codes are passed on: GDAL would open a file or an address that stood here.
_CODE = re.compile(r"(EPSG|ESRI)[:/]+(?:[\d.]+[:/]+)?(\d{1,7})$", re.IGNORECASE)
_LONGITUDE_LATITUDE = "EPSG:4326"


class _Tile(NamedTuple):
    """Where an image lies among the features."""

    grid: maps.Grid
    polygons: list[Polygon]  # whose bounds meet it
    is_in_extent: bool  # of the files that cover more than one image


def read_set(query: Query, paths: list[str]) -> Found:
    """Open the maps that the GeoJSON files at `paths` label."""
    legend, images = query.legend, split_stacks(query.images())
    layers = list(map(features.read_layer, paths))
    systems = {layer.path: _system(layer) for layer in layers}
    owners = {path: own for path in paths if (own := query.owners.namesake(path))}
    tiles, problems = _tiles(images, layers, systems, set(owners))
    used = {polygon.path for tile in tiles.values() for polygon in tile.polygons}
    if not used:
        raise CosdaError(_apart(layers, systems, tiles) if tiles else problems[0])
    polygons = [polygon for layer in layers if layer.path in used for polygon in layer.polygons]
    classes, areas, rule, notes = interpret(polygons, legend, set(owners), in_pixels=False)
    with_files = set(owners.values())
    unmapped = {
        sample.name
        for sample, tile in tiles.items()
        if not (areas or tile.polygons or tile.is_in_extent or sample.name in with_files)
    }

    def read(sample: Sample) -> Label:
        tile = tiles[sample._replace(label=None)]
        blank = IGNORE if sample.name in unmapped else legend.blank
        drawn = _draw(tile, {p: classes[p] for p in tile.polygons if p in classes}, blank, systems)
        if areas:
            inside = _draw(tile, {p: 1 for p in tile.polygons if p in areas}, 0, systems)
            drawn[inside == 0] = IGNORE
        return Label(legend.finish(drawn))

    findings = [each for layer in layers for each in cautions.counted(layer.left_out, layer.path)]
    outlines: dict[bytes, int] = {}
    doubled = [p for p, own in classes.items() if outlines.setdefault(p.shape.wkb, own) != own]
    notes += cautions.summarize(findings + [Finding(cautions.COVERED, 1, p.path) for p in doubled])
    if unmapped:
        notes.append(
            f"{len(unmapped)} images lie outside the extent of all features, and are void: "
            f"{some(sorted(unmapped), 3)}. If their ground was mapped and is empty, outline it in "
            "aoi.geojson."
        )
    samples = [
        sample._replace(label=next((p.path for p in tile.polygons if p in classes), paths[0]))
        for sample, tile in tiles.items()
    ]
    # An empty file says that there is nothing, which is what was read.
    used |= {layer.path for layer in layers if not (layer.polygons or layer.left_out)}
    listing = Listing(samples, images.problems + problems, images.notes + notes)
    reader = LabelReader(read, legend.storage(f"GeoJSON shapes, {rule}"))
    return Found(listing, reader, sorted(used))


def _draw(
    tile: _Tile, values: dict[Polygon, int], blank: int, systems: dict[str, str]
) -> np.ndarray:
    """Paint polygons with their values on the tile's grid, the smallest last."""
    grid, shapes = tile.grid, list[Any]()
    drawn = np.full(stored_size(grid.path)[::-1], blank, np.uint8)  # which is within the limit
    if values:
        with maps.gdal(f"Cannot place {next(iter(values)).path} on {grid.path}") as rasterio:
            for system, alike in itertools.groupby(values, lambda polygon: systems[polygon.path]):
                more = [polygon.shape.__geo_interface__ for polygon in alike]
                is_same = not grid.crs or grid.crs == rasterio.CRS.from_string(system)
                shapes += more if is_same else rasterio.warp.transform_geom(system, grid.crs, more)
            pairs = list(zip(shapes, values.values(), strict=True))
            pairs.sort(key=lambda pair: -shapely.geometry.shape(pair[0]).area)  # in one system
            rasterio.features.rasterize(pairs, out=drawn, transform=grid.transform)
    return drawn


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


def _tiles(
    images: Listing, layers: list[Layer], systems: dict[str, str], of_one_image: set[str]
) -> tuple[dict[Sample, _Tile], list[str]]:
    """Find each image's polygons. Also returns a problem for each image that cannot be placed."""
    indices, tiles, problems = [], {}, []
    for system in dict.fromkeys(systems.values()):
        own = [p for layer in layers if systems[layer.path] == system for p in layer.polygons]
        extent = shapely.box(*features.extent_of([p for p in own if p.path not in of_one_image]))
        indices += [(system, own, shapely.STRtree([p.shape for p in own]), extent)] * bool(own)
    for sample in images.samples:
        where, near, is_in_extent = location(sample.image), list[Polygon](), False
        if not (grid := maps.grid_of(sample.image)):
            problems.append(f"{where} has no coordinates. Georeference it, or move it away.")
            continue
        try:
            for system, own, tree, extent in indices:
                with maps.gdal(f"Cannot place {own[0].path} on {where}") as rasterio:
                    box = rasterio.warp.transform_bounds(grid.crs or system, system, *grid.bounds)
                boxes = _boxes(*box)
                near += [own[index] for index in np.unique(tree.query(boxes)[1])]
                is_in_extent |= shapely.intersects(extent, boxes).any()
        except BadFileError as error:
            problems.append(str(error))
        else:
            tiles[sample] = _Tile(grid, near, is_in_extent)
    return tiles, problems


def _boxes(left: float, bottom: float, right: float, top: float) -> Any:
    """Return the bounds as a box, or as two if they cross the date line."""
    lefts, rights = ([left], [right]) if left <= right else ([left, -360], [360, right])
    return shapely.box(lefts, bottom, rights, top)


def _apart(layers: list[Layer], systems: dict[str, str], tiles: dict[Sample, _Tile]) -> str:
    layer, grid = max(layers, key=lambda x: len(x.polygons)), next(iter(tiles.values())).grid
    if not layer.polygons:
        return f"{layer.path} has no polygon. Give lines and points an area, with a buffer."
    extent = maps.describe(features.extent_of(layer.polygons), systems[layer.path])
    return (
        f"No feature lies on any image: {layer.path} covers {extent}, but {grid.path} covers "
        f"{grid}. Check the coordinate system of each."
    )
