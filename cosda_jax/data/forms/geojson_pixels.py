"""Reads GeoJSON in pixel coordinates, with a file for each image, as QuPath exports it."""

import dataclasses
import functools
import re

import numpy as np

from cosda_jax.data.forms.base import Found, Query
from cosda_jax.data.forms.drawing import Annotation, shape_reader
from cosda_jax.data.labels import features, shapes
from cosda_jax.data.labels.features import Layer, Polygon
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.meanings import Meaning, interpret
from cosda_jax.data.labels.shapes import Canvas
from cosda_jax.data.listing.names import grouped, names_of
from cosda_jax.data.listing.pairing import Listing, Sample
from cosda_jax.data.pictures.formats import upright_size
from cosda_jax.errors import CosdaError

_AFTER_IMAGE = re.compile(r"(\.(png|jpe?g|tiff?|bmp|webp))\b[^/\\]*$", re.IGNORECASE)
_SHORTEST = 4  # pixels that some outline must have; one in degrees is far shorter


def read_set(query: Query, paths: list[str]) -> Found:
    """Open the images without coordinates that the GeoJSON files at `paths` label."""
    listing = _paired(query, paths)
    layers = {str(s.label): features.read_layer(str(s.label)) for s in listing.samples}
    polygons = [polygon for layer in layers.values() for polygon in layer.polygons]
    is_in_degrees = 0 < max((polygon.shape.length for polygon in polygons), default=0) < _SHORTEST
    if not layers or is_in_degrees or any(layer.crs for layer in layers.values()):
        raise CosdaError(
            f"{paths[0]} cannot be placed, since the images of {query.name} have no coordinates. "
            "Georeference them, or give each a GeoJSON file of its own name in pixel coordinates."
        )
    meaning = interpret(polygons, query.legend, set(layers), in_pixels=True)
    photos = dataclasses.replace(query, stand_in="").photos if query.stand_in else []
    originals = {name: path for path, name in names_of(photos).items()}

    def annotation_of(sample: Sample) -> Annotation:
        # A stand-in need not have the original's size.
        original = originals.get(sample.name)
        size, layer = upright_size(original) if original else (0, 0), layers[str(sample.label)]
        return Annotation(functools.partial(_draw, layer, meaning), size, where=layer.path)

    form = f"GeoJSON shapes in pixel coordinates, {meaning.rule}"
    return Found(listing._replace(notes=meaning.warnings), shape_reader(query, annotation_of, form))


def _paired(query: Query, paths: list[str]) -> Listing:
    """Pair images with files such as a.geojson or a.png.geojson."""

    def image_of(path: str) -> str | None:
        return query.owners.namesake(_AFTER_IMAGE.sub(r"\1", path)) or query.owners.of(path)

    images = query.images()
    is_alone = len(paths) == len(query.pictures) == 1
    files = {images.samples[0].name: paths} if is_alone else grouped(paths, image_of)
    mend = "Export one, empty if it is all background, or move the image away."
    return images.with_labels(files, "GeoJSON file", mend) if files else Listing([], [], [])


def _draw(layer: Layer, meaning: Meaning, _: Legend, canvas: Canvas) -> None:
    def runs_of(polygon: Polygon) -> np.ndarray:
        rings = polygon.shape.exterior, *polygon.shape.interiors
        return shapes.merged([canvas.runs_of(np.asarray(r.coords)) for r in rings], with_holes=True)

    canvas.findings += layer.left_out
    for polygon in layer.polygons:
        if polygon in meaning.classes:
            canvas.draw_runs(runs_of(polygon), meaning.classes[polygon])
    if areas := meaning.areas.intersection(layer.polygons):
        canvas.labelled_area = shapes.merged(list(map(runs_of, areas)), with_holes=False)
