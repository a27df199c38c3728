"""Reads LabelMe's JSON file for each photo, and draws its shapes with Pillow as LabelMe does."""

import base64
import functools
import math
import os
import re
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from cosda_jax import texts
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms import labelme_folders
from cosda_jax.data.forms.base import Form, Found, Label, LabelReader, Query
from cosda_jax.data.forms.catalogues import check_inside
from cosda_jax.data.forms.drawing import Drawer
from cosda_jax.data.labels import shapes
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas, ShapeError, errors_in
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.listing.named_paths import PathFinder
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Listing, list_images, with_one_file_each
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.files import Part, Stored, path_of
from cosda_jax.data.pictures.formats import read_picture
from cosda_jax.errors import CosdaError

_KEYS = re.compile(r'"shapes"\s*:\s*\[|"imagePath"\s*:')
_POLYGONS = ("polygon", "oriented_rectangle", "rotation")  # the last is X-AnyLabeling's
_THIN = ("line", "linestrip", "point")
_LINE_WIDTH = 10  # as LabelMe draws lines, and the diameter of its points


def find(query: Query) -> Found | None:
    """Open a set that LabelMe files label. Returns None if it has none."""
    if not query.coding or not any(map(_may_be_labelme, paths := query.documents(".json"))):
        return None
    is_found = query.has_pictures or query.stand_in
    photos = labelme_folders.other_pictures(query) if is_found else _photos_named(query, paths)
    legend, listing = Legend(query.coding), _paired(query, paths, photos)
    drawer = Drawer(query, legend)

    def read(sample: Sample) -> Label:
        with errors_in(path := str(sample.label)):
            content = texts.read_json(path)
            if not content.get("imageData"):
                check_inside(_image_path(content), path, query, path_of(sample.image))
            sides = content.get("imageWidth"), content.get("imageHeight")
            size = shapes.checked_size(*sides) if any(sides) else None
            draw = functools.partial(_draw, content["shapes"], legend)
            return drawer.label(sample, draw, size, where=path)

    form = f"LabelMe shapes, with lines and points {_LINE_WIDTH} pixels wide"
    storage = legend.storage(form, "the later in the file wins")
    return Found(listing, LabelReader(read, storage), photos)


def _may_be_labelme(path: str) -> bool:
    return bool(_KEYS.search(texts.glance(path)))


def _image_path(content: dict[str, Any]) -> str:
    return (content.get("imagePath") or "").replace("\\", "/")


def _paired(query: Query, paths: list[str], photos: list[str]) -> Listing:
    """Pair photos with JSON files by stem, or else by `imagePath` or the embedded image."""
    owners, labels, inside = Owners(photos), dict[str, list[str]](), []
    for path in paths:
        if image := owners.named_as(stem_of(path)):
            labels.setdefault(image, []).append(path)
    for path in sorted(set(paths).difference(*labels.values())):
        if _may_be_labelme(path):
            with errors_in(path, CosdaError):
                content = texts.read_json(path)
                if image := owners.named_as(stem_of(_image_path(content))):
                    labels.setdefault(image, []).append(path)
                elif content.get("imageData") and not query.stand_in:
                    photo = Part(f"The image in {path}", functools.partial(_embedded, path))
                    inside.append(Sample(stem_of(path), photo, path))
    images = list_images(photos) if photos else Listing([], [], [])

    def files_of(image: str) -> list[str]:
        own = labels.get(image, [])
        return [path for path in own if _may_be_labelme(path)] or own if own[1:] else own

    advice = "Save one for it, without shapes if it is all background, or move the image away."
    samples, problems = with_one_file_each(images, files_of, "LabelMe", advice)
    if not samples + inside:
        first = next(filter(_may_be_labelme, paths))
        with errors_in(first, CosdaError):
            check_inside(_image_path(texts.read_json(first)), first, query)
        raise CosdaError(
            f"No image in {query.name} has its LabelMe file. Put {first} beside its image."
        )
    return Listing(samples + inside, problems, images.notes)


def _photos_named(query: Query, paths: list[str]) -> list[str]:
    """Find photos in folders of any names: those folders that the files' `imagePath`s lead to."""
    pictures, folders = list(filter(is_picture, query.files)), set[str]()
    finder = PathFinder(pictures, query.place.root)
    for path in filter(_may_be_labelme, paths):
        with errors_in(path, CosdaError):
            named = finder.find(_image_path(texts.read_json(path)), path)
        folders.update(map(os.path.dirname, named or finder.find(path, path)))
    return [path for path in pictures if os.path.dirname(path) in folders]


def _embedded(path: str) -> Picture:
    with errors_in(path):
        data = base64.b64decode(texts.read_json(path)["imageData"])
    return read_picture(Stored(f"The image in {path}", data))


def _draw(annotations: list[dict[str, Any]], legend: Legend, canvas: Canvas) -> None:
    # Pillow rounds by absolute position, so each shape is drawn in place and then cut out.
    scratch = Image.new("L", canvas.size)
    for canvas.layer, shape in enumerate(annotations):
        kind = shape.get("shape_type") or "polygon"
        # A line that is named like no class is a ruler or a note. "points" prompt a model.
        if kind == "points" or (kind in _THIN and legend.find(str(shape.get("label"))) is None):
            canvas.leave_out(f"{kind} shapes" + " that name no class" * (kind in _THIN))
            continue
        index, points = legend.index(shape["label"]), canvas.points(shape["points"])
        margin = _LINE_WIDTH + _paint(scratch, kind, points, shape)
        corners = points.min(0, initial=np.inf) - margin, points.max(0, initial=0) + margin
        left, top, right, bottom = np.clip(corners, 0, canvas.size).astype(int).ravel().tolist()
        box = min(left, right), min(top, bottom), right, bottom
        canvas.draw_patch(_cut_out(scratch, box), left, top, index, is_box=kind == "rectangle")


def _paint(image: Image.Image, kind: str, points: np.ndarray, shape: dict[str, Any]) -> float:
    """Paint one shape as LabelMe does. Returns its radius if it is round, and otherwise 0."""
    draw, radius = ImageDraw.Draw(image), 0.0
    if kind in _POLYGONS:
        if len(points) > 2:
            draw.polygon(points.ravel().tolist(), fill=1, outline=1)
    elif kind == "rectangle":
        draw.rectangle([*points.min(0), *points.max(0)], fill=1, outline=1)
    elif kind in ("line", "linestrip"):
        draw.line(points.ravel().tolist(), fill=1, width=_LINE_WIDTH)
    elif kind in ("circle", "point"):
        radius = math.dist(*points) if kind == "circle" else _LINE_WIDTH / 2
        draw.ellipse([*(points[0] - radius), *(points[0] + radius)], fill=1, outline=1)
    elif kind == "mask":  # a PNG that fills the box between its two points
        mask = _mask(shape["mask"])
        left, top = points.min(0).astype(int).tolist()
        if np.abs(np.ptp(points, axis=0) + 1 - mask.shape[::-1]).max() > 1:
            raise ShapeError("has a mask of another size than its box. Redraw it.")
        image.paste(1, (left, top), Image.fromarray(mask))
    else:
        raise ShapeError(f"has a shape of the unknown type {kind!r}. Redraw it as a polygon.")
    return radius


def _cut_out(image: Image.Image, box: tuple[int, int, int, int]) -> np.ndarray:
    """Return the painted pixels within `box`, and clear them."""
    painted = np.asarray(image.crop(box)) > 0
    image.paste(0, box)
    return painted


def _mask(encoded: str) -> np.ndarray:
    try:
        stored = read_picture(Stored("has a mask that", base64.b64decode(encoded)))
    except BadFileError as error:
        raise ShapeError(str(error)) from None
    return np.atleast_3d(np.asarray(stored.content))[..., :3].max(2) > 0


FORM = Form(find)
