"""Reads GeoJSON over georeferenced images: each image gets the features that overlap it."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Form, Found, Label, LabelReader, Query
from cosda_jax.data.forms.stacks import split_stacks
from cosda_jax.data.labels import areas, cautions, features, placing
from cosda_jax.data.labels.box_index import BoxIndex
from cosda_jax.data.labels.cautions import Finding
from cosda_jax.data.labels.feature_classes import FeatureClasses
from cosda_jax.data.labels.features import Layer, Polygon
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import ShapeError, errors_in
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures import grids
from cosda_jax.data.pictures.files import location
from cosda_jax.data.pictures.formats import stored_size
from cosda_jax.data.pictures.grids import Grid
from cosda_jax.errors import CosdaError, some

# Only codes are passed on: GDAL would open a file or an address that stood here.
_CODE = re.compile(r"(EPSG|ESRI)[:/]+(?:[\d.]+[:/]+)?(\d{1,7})$", re.IGNORECASE)
_LONGITUDE_LATITUDE = "EPSG:4326"


class _Footprint(NamedTuple):
    """Where an image lies, and the polygons whose bounds meet it, in the order of the files."""

    grid: Grid
    system: Any
    polygons: list[Polygon]


class _Rasterizer(NamedTuple):
    """Draws polygons on an image's grid."""

    rasterio: Any
    systems: dict[str, str]  # the coordinate system of each file

    def numbered(self, polygons: list[Polygon], footprint: _Footprint) -> np.ndarray:
        """Return [H, W] with the number, from 1, of the last polygon on each pixel, or 0."""
        rasterio, (grid, system, _), shapes = self.rasterio, footprint, list[Any]()
        numbers = np.zeros(stored_size(grid.path)[::-1], np.min_scalar_type(len(polygons)))
        if not polygons:
            return numbers
        with placing.projecting(rasterio, polygons[0].path, grid.path):
            for own, alike in itertools.groupby(polygons, lambda p: self.systems[p.path]):
                rings = ([ring.tolist() for ring in polygon.rings] for polygon in alike)
                more = [{"type": "Polygon", "coordinates": each} for each in rings]
                is_same = not system or system == rasterio.CRS.from_string(own)
                shapes += more if is_same else rasterio.warp.transform_geom(own, system, more)
            pairs, transform = zip(shapes, itertools.count(1)), rasterio.Affine(*grid.transform)
            rasterio.features.rasterize(pairs, out=numbers, transform=transform)
        return numbers

    def draw(
        self, classes: dict[Polygon, int], footprint: _Footprint, blank: int
    ) -> tuple[np.ndarray, int]:
        """Draw the polygons that have a class. Also count those that others wholly cover."""
        polygons = [polygon for polygon in footprint.polygons if polygon in classes]
        indices = np.array([blank, *(classes[polygon] for polygon in polygons)], np.uint8)
        numbers = self.numbered(polygons, footprint)
        drawn = indices[numbers]
        if len(set(indices[1:])) < 2:
            return drawn, 0
        hidden = np.setdiff1d(np.arange(1, len(indices)), np.unique(numbers))
        numbers = self.numbered([polygons[number - 1] for number in hidden], footprint)
        inside = numbers > 0  # a hidden polygon may also lie just off the image
        shows = indices[hidden[numbers[inside] - 1]] == drawn[inside]
        return drawn, len(np.setdiff1d(numbers[inside], numbers[inside][shows]))


def find(query: Query) -> Found | None:
    """Open a set of maps that GeoJSON files label. Returns None for any other set."""
    if not query.coding or not query.has_pictures:
        return None
    paths = list(filter(features.is_geojson, query.documents(".geojson", ".json")))
    if not paths or not any(map(grids.grid_of, query.pictures.paths)):
        return None
    rasterio = placing.import_rasterio(f"{paths[0]} must be drawn on the grids of the images.")
    legend, images = Legend(query.coding), split_stacks(query.images())
    layers = list(map(features.read_layer, paths))
    rasterizer = _Rasterizer(rasterio, {layer.path: _system(layer) for layer in layers})
    polygons = [polygon for layer in layers for polygon in layer.polygons]
    footprints, problems = _footprints(rasterizer, images, polygons)
    used = {polygon.path for footprint in footprints.values() for polygon in footprint.polygons}
    if not used:
        raise CosdaError(_apart(layers, rasterizer, footprints) if footprints else problems[0])

    owners = Owners(query.pictures.paths)
    tiles = {path for path in paths if owners.named_as(stem_of(path))}
    outlines = areas.named_as_areas(polygons, legend)
    objects = [polygon for polygon in polygons if polygon not in outlines]
    rule = FeatureClasses([p for p in objects if p.path in used], query.coding, tiles)
    guessed = set() if outlines else areas.enclosing(objects, rule.is_stated, tiles)
    outlines |= guessed
    classes = {p: rule.of(p) for p in objects if p.path in used and p not in outlines}

    def read(sample: Sample) -> Label:
        footprint = footprints[sample]
        drawn, covered = rasterizer.draw(classes, footprint, legend.blank)
        if outlines:
            near = [polygon for polygon in footprint.polygons if polygon in outlines]
            drawn[rasterizer.numbered(near, footprint) == 0] = IGNORE
        labels, notice = legend.finish(drawn)
        findings = [Finding(cautions.COVERED, covered)] if covered else []
        return Label(labels, notice=notice, findings=findings)

    def holder(footprint: _Footprint) -> str:
        return next((p.path for p in footprint.polygons if p in classes), paths[0])

    footprints = {sample._replace(label=holder(own)): own for sample, own in footprints.items()}
    notes = [
        *images.notes,
        *rule.warnings,
        *rule.mixed_files(classes),
        *areas.guess_warning(guessed),
    ]
    notes += cautions.summarize(
        Finding(cautions.left_out(kind), count, layer.path)
        for layer in layers
        for kind, count in layer.left_out.items()
    )
    if bare := [sample.name for sample, own in footprints.items() if not own.polygons]:
        notes.append(
            f"No feature lies on {len(bare)} images, which are read as "
            f"{'void' if outlines else 'background'}: {some(bare, 3)}. If their ground was never "
            "mapped, move them away."
        )
    storage = legend.storage(f"GeoJSON shapes, {rule.describe()}", "the later in the file wins")
    if outlines:
        where = some(sorted({polygon.path for polygon in outlines}), 2)
        text = f"{storage.description}; what lies outside the area of interest in {where} is void"
        storage = storage._replace(description=text)
    # An empty file says that there is nothing, which is what was read.
    used |= {layer.path for layer in layers if not (layer.polygons or layer.left_out)}
    listing = Listing(list(footprints), images.problems + problems, notes)
    return Found(listing, LabelReader(read, storage), sorted(used))


def _system(layer: Layer) -> str:
    """Return the code of a file's coordinate system."""
    with errors_in(layer.path, CosdaError):
        name = "CRS84"
        if layer.crs:
            fields = layer.crs["properties"]
            name = f"EPSG:{fields['code']}" if "code" in fields else fields["name"]
        if name.upper().endswith("CRS84"):
            system = _LONGITUDE_LATITUDE
        elif code := _CODE.search(name[-100:]):
            system = f"{code[1].upper()}:{code[2]}"
        else:
            raise ShapeError(f"has the unknown `crs` {name[:80]!r}. Export it with an EPSG code.")
        is_too_far = (np.abs(features.bounds_of(layer.polygons)) > (360, 90) * 2).any()
        if system == _LONGITUDE_LATITUDE and is_too_far:
            raise ShapeError(
                f"covers {_extent(layer, '')}, which are not longitudes and latitudes. Export it "
                "in EPSG:4326, or with a `crs` that names its system."
            )
    return system


def _footprints(
    rasterizer: _Rasterizer, images: Listing, polygons: list[Polygon]
) -> tuple[dict[Sample, _Footprint], list[str]]:
    """Find each image's polygons. Also returns a problem for each image that cannot be placed."""
    rasterio, bounds = rasterizer.rasterio, features.bounds_of(polygons)
    numbers: dict[str, list[int]] = {}
    for number, polygon in enumerate(polygons):
        numbers.setdefault(rasterizer.systems[polygon.path], []).append(number)
    indices = {name: (own, BoxIndex(bounds[own])) for name, own in numbers.items()}
    footprints, problems = {}, []
    for sample in (images.samples[index] for index in range(len(images.samples))):
        where, system, near = location(sample.image), None, list[int]()
        if not (grid := grids.grid_of(sample.image)):
            problems.append(f"{where} has no coordinates. Georeference it, or move it away.")
            continue
        try:
            for name, (own, index) in indices.items():
                with placing.projecting(rasterio, polygons[own[0]].path, where):
                    system, box = placing.system_of(rasterio, grid), grid.bounds
                    box = rasterio.warp.transform_bounds(system, name, *box) if system else box
                near += [own[place] for place in index.meeting(box)]
        except BadFileError as error:
            problems.append(str(error))
        else:
            footprints[sample] = _Footprint(grid, system, [polygons[n] for n in sorted(near)])
    return footprints, problems


def _extent(layer: Layer, system: str) -> str:
    return grids.describe(features.extent_of(layer.polygons), system)


def _apart(
    layers: list[Layer], rasterizer: _Rasterizer, footprints: dict[Sample, _Footprint]
) -> str:
    layer, grid = max(layers, key=lambda x: len(x.polygons)), next(iter(footprints.values())).grid
    if not layer.polygons:
        return f"{layer.path} has no polygon. Give lines and points an area, with a buffer."
    extent = _extent(layer, rasterizer.systems[layer.path])
    return (
        f"No feature lies on any image: {layer.path} covers {extent}, but {grid.path} covers "
        f"{grid}. Check the coordinate system of each."
    )


FORM = Form(find)
