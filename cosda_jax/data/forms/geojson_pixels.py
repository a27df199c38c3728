"""Reads GeoJSON in pixel coordinates, with a file for each image, as QuPath exports it."""

import dataclasses
import functools
import re

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import Drawer
from cosda_jax.data.labels import features, shapes
from cosda_jax.data.labels.areas import interpret
from cosda_jax.data.labels.features import Layer, Polygon
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas, errors_in
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.pairing import Listing, with_one_file_each
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.formats import upright_size
from cosda_jax.errors import CosdaError

_IMAGE_NAME = re.compile(r"(.+)\.(png|jpe?g|tiff?|bmp|webp)\b.*", re.IGNORECASE)
_SHORTEST = 4  # pixels that some outline must have; one in degrees is far shorter


def read_set(query: Query, paths: list[str]) -> Found:
    """Open the images without coordinates that the GeoJSON files at `paths` label."""
    assert query.coding
    legend, (layers, listing) = Legend(query.coding), _paired(query, paths)
    polygons = [polygon for layer in layers.values() for polygon in layer.polygons]
    is_in_degrees = 0 < max((polygon.shape.length for polygon in polygons), default=0) < _SHORTEST
    if not layers or is_in_degrees or any(layer.crs for layer in layers.values()):
        raise CosdaError(
            f"{paths[0]} cannot be placed, since the images of {query.name} have no coordinates. "
            "Georeference them, or give each a GeoJSON file of its own name in pixel coordinates."
        )
    classes, areas, rule, warnings = interpret(polygons, query.coding, set(layers), in_pixels=True)
    drawer = Drawer(query, legend)

    def draw(layer: Layer, canvas: Canvas) -> None:
        for kind, count in layer.left_out.items():
            canvas.leave_out(kind, count)
        for polygon in layer.polygons:
            if polygon in classes:
                canvas.draw_runs([_runs(polygon, canvas)], classes[polygon])

    originals = dataclasses.replace(query, stand_in="")

    def read(sample: Sample) -> Label:
        # A stand-in need not have the original's size.
        original = query.stand_in and originals.owners.named_as(sample.name)
        with errors_in(path := str(sample.label)):
            size = upright_size(original) if original else None
            label = drawer.label(sample, functools.partial(draw, layers[path]), size, where=path)
            if not (own := areas.intersection(layers[path].polygons)):
                return label
            inside = Canvas(label.classes.shape[::-1], 0)
            inside.draw_runs([_runs(polygon, inside) for polygon in own], 1)
        return label._replace(
            classes=np.where(inside.painted()[0], label.classes, np.uint8(IGNORE))
        )

    storage = legend.storage(f"GeoJSON shapes in pixel coordinates, {rule}")
    return Found(listing._replace(notes=warnings), LabelReader(read, storage))


def _paired(query: Query, paths: list[str]) -> tuple[dict[str, Layer], Listing]:
    """Pair images with files such as a.geojson or a.png.geojson, and read those files."""
    images, owners, own = query.images(), query.owners, dict[str, list[str]]()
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
    rings = polygon.shape.exterior, *polygon.shape.interiors
    return shapes.merged([canvas.runs_of(np.asarray(r.coords)) for r in rings], with_holes=True)
