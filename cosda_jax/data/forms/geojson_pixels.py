"""Reads GeoJSON in pixel coordinates, with a file for each image, as QuPath exports it."""

import dataclasses
import functools
import re

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.forms.base import Form, Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import Drawer
from cosda_jax.data.labels import areas, features
from cosda_jax.data.labels.feature_classes import FeatureClasses
from cosda_jax.data.labels.features import Layer, Polygon
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas, errors_in
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Listing, with_one_file_each
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.formats import upright_size
from cosda_jax.errors import CosdaError

_IMAGE_NAME = re.compile(r"(.+)\.(png|jpe?g|tiff?|bmp|webp)\b.*", re.IGNORECASE)
_SMALLEST = 2  # pixels that some polygon must span; one in degrees spans far less


def find(query: Query) -> Found | None:
    """Open a set of images without coordinates that GeoJSON files label, or return None."""
    if not query.coding or not query.has_pictures:
        return None
    if not (paths := list(filter(features.is_geojson, query.documents(".geojson", ".json")))):
        return None
    legend, (layers, listing) = Legend(query.coding), _paired(query, paths)
    polygons = [polygon for layer in layers.values() for polygon in layer.polygons]
    bounds = features.bounds_of(polygons)
    is_in_degrees = 0 < (bounds[:, 2:] - bounds[:, :2]).max(initial=0) < _SMALLEST
    if not layers or is_in_degrees or any(layer.crs for layer in layers.values()):
        raise CosdaError(
            f"{paths[0]} cannot be placed, since the images of {query.name} have no coordinates. "
            "Georeference them, or give each a GeoJSON file of its own name in pixel coordinates."
        )
    outlines, tiles, guessed = areas.named_as_areas(polygons, legend), set(layers), set[Polygon]()
    rule = FeatureClasses([p for p in polygons if p not in outlines], query.coding, tiles)
    for layer in layers.values():
        if outlines.isdisjoint(layer.polygons):
            guessed |= areas.enclosing(layer.polygons, rule.is_stated, tiles)
    outlines |= guessed
    classes = {polygon: rule.of(polygon) for polygon in polygons if polygon not in outlines}
    drawer = Drawer(query, legend)

    def draw(layer: Layer, canvas: Canvas) -> None:
        canvas.left_out += layer.left_out
        for polygon in layer.polygons:
            if polygon in classes:
                canvas.draw_runs([_runs(polygon, canvas)], classes[polygon])

    originals = dataclasses.replace(query, stand_in="")
    owners = Owners(originals.pictures.paths if query.stand_in and originals.has_pictures else ())

    def read(sample: Sample) -> Label:
        original = owners.named_as(sample.name)  # whose size a stand-in need not have
        with errors_in(path := str(sample.label)):
            size = upright_size(original) if original else None
            label = drawer.label(sample, functools.partial(draw, layers[path]), size, where=path)
            if not (own := outlines.intersection(layers[path].polygons)):
                return label
            inside = Canvas(label.classes.shape[::-1], 0)
            inside.draw_runs([_runs(polygon, inside) for polygon in own], 1)
        return label._replace(classes=np.where(inside.pixels(), label.classes, np.uint8(IGNORE)))

    form = f"GeoJSON shapes in pixel coordinates, {rule.describe()}"
    form += ", and void outside an image's area of interest" * bool(outlines)
    warnings = *rule.warnings, *areas.guess_warning(guessed)
    return Found(
        listing, LabelReader(read, legend.storage(form, "the later in the file wins", *warnings))
    )


def _paired(query: Query, paths: list[str]) -> tuple[dict[str, Layer], Listing]:
    """Pair images with files such as a.geojson or a.png.geojson, and read those files."""
    images, owners, own = query.images(), Owners(query.pictures.paths), dict[str, list[str]]()
    for path in paths:
        named = _IMAGE_NAME.fullmatch(stem_of(path))
        if image := (owners.named_as(named[1]) if named else None) or owners.of(path):
            own.setdefault(image, []).append(path)
    if len(paths) == len(query.pictures.paths) == 1:
        own = {query.pictures.paths[0]: paths}
    advice = "Export one for it, without features if it is all background, or move the image away."
    samples, problems = with_one_file_each(
        images, lambda image: own.get(image, []), "GeoJSON", advice
    )
    if own and not samples:
        raise CosdaError(problems[0])
    layers = {str(sample.label): features.read_layer(str(sample.label)) for sample in samples}
    return layers, Listing(samples, problems, images.notes)


def _runs(polygon: Polygon, canvas: Canvas) -> np.ndarray:
    """Rasterise a polygon with its holes: every ring switches the pixels inside it."""
    edges = np.concatenate([canvas.runs_of(ring).cumsum()[:-1] for ring in polygon.rings])
    places, counts = np.unique(edges, return_counts=True)
    return np.diff(places[counts % 2 == 1], prepend=0, append=canvas.size[0] * canvas.size[1])


FORM = Form(find)
