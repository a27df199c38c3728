"""Reads LabelMe's JSON file for each photo, and draws its shapes with Pillow as LabelMe does."""

import base64
import contextlib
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
from cosda_jax.data.labels import shapes
from cosda_jax.data.labels.legend import Legend, only_boxes, without_area
from cosda_jax.data.labels.shapes import ShapeError, errors_in
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Listing, list_images
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.files import Part, Stored
from cosda_jax.data.pictures.formats import read_picture, upright_size
from cosda_jax.errors import CosdaError

_KEYS = re.compile(r'"shapes"\s*:\s*\[|"imagePath"\s*:')
_POLYGONS = ("polygon", "oriented_rectangle", "rotation")  # the last is X-AnyLabeling's
_WITHOUT_AREA = ("line", "linestrip", "point", "points")


def find(query: Query) -> Found | None:
    """Open a set that LabelMe files label. Returns None if it has none."""
    if not query.coding or not any(map(_may_be_labelme, paths := query.documents(".json"))):
        return None
    legend, listing = Legend(query.coding), _paired(query, paths)

    def read(sample: Sample) -> Label:
        with errors_in(path := str(sample.label)):
            content = texts.read_json(path)
            if not (content.get("imageData") or _were_moved_together(content, sample)):
                check_inside(_image_path(content), path, query)
            size = content.get("imageWidth"), content.get("imageHeight")
            size = shapes.checked_size(*size) if any(size) else upright_size(sample.image)
            image = Image.new("L", size, legend.blank)
            kinds = {_draw(image, shape, legend) for shape in content["shapes"]}
        left_out = without_area(kinds & set(_WITHOUT_AREA))
        return Label.drawn(query, *legend.finish(np.asarray(image)), left_out)

    warning = only_boxes(query.name) * _has_only_boxes(listing)
    storage = legend.storage("LabelMe shapes", "the later in the file wins", warning)
    return Found(listing, LabelReader(read, storage))


def _may_be_labelme(path: str) -> bool:
    return bool(_KEYS.search(texts.glance(path)))


def _image_path(content: dict[str, Any]) -> str:
    return (content.get("imagePath") or "").replace("\\", "/")


def _were_moved_together(content: dict[str, Any], sample: Sample) -> bool:
    """Tell whether the photo lies beside its JSON file, and `imagePath` leads nowhere."""
    folder, path = os.path.dirname(str(sample.label)), _image_path(content)
    is_beside = sample.image == os.path.join(folder, os.path.basename(path))
    return is_beside and not os.path.exists(os.path.join(folder, path))


def _paired(query: Query, paths: list[str]) -> Listing:
    """Pair photos with JSON files by stem, or else by `imagePath` or the embedded image."""
    photos, root = labelme_folders.other_pictures(query), query.place.root
    if query.has_pictures or query.stand_in:
        notes = query.pictures.notes
    else:  # in folders of any names, where the files beside them show them to be photos
        folders = set(map(os.path.dirname, paths))
        photos = [p for p in filter(is_picture, query.files) if os.path.dirname(p) in folders]
        usual = splits.usual_among(photos, root)
        notes = [splits.merged(usual, root)] if usual[1:] else []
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
                else:
                    check_inside(_image_path(content), path, query)
    images = list_images(photos, notes) if photos else Listing([], [], [])
    samples, problems = [], list(images.problems)
    for sample in (images.samples[index] for index in range(len(images.samples))):
        own = labels.get(str(sample.image), [])
        own = [path for path in own if _may_be_labelme(path)] or own if own[1:] else own
        if len(own) == 1:
            samples.append(sample._replace(label=own[0]))
        elif own:
            problems.append(f"Both {own[0]} and {own[1]} label {sample.image}. Keep one.")
        else:
            problems.append(
                f"{sample.image} has no LabelMe file. Save one for it, without shapes if it is all "
                "background, or move the image away."
            )
    if not samples + inside:
        first = next(filter(_may_be_labelme, paths))
        raise CosdaError(
            f"No image in {query.name} has its LabelMe file. Put {first} beside its image."
        )
    return Listing(samples + inside, problems, images.notes)


def _embedded(path: str) -> Picture:
    with errors_in(path):
        data = base64.b64decode(texts.read_json(path)["imageData"])
    return read_picture(Stored(f"The image in {path}", data))


def _has_only_boxes(listing: Listing) -> bool:
    kinds = set()
    for index in range(len(listing.samples)):
        path = str(listing.samples[index].label)
        with contextlib.suppress(BadFileError), errors_in(path):  # it is reported when it is read
            kinds |= {shape.get("shape_type") for shape in texts.read_json(path)["shapes"]}
        if kinds - {"rectangle", *_WITHOUT_AREA}:
            return False
    return "rectangle" in kinds


def _draw(image: Image.Image, shape: dict[str, Any], legend: Legend) -> str:
    """Draw one shape into `image`, and return the shape's type."""
    kind, draw = shape.get("shape_type") or "polygon", ImageDraw.Draw(image)
    if kind in _WITHOUT_AREA:
        return kind
    index, points = legend.index(shape["label"]), shapes.checked_points(shape["points"], image.size)
    if kind in _POLYGONS:
        if len(points) > 2:
            draw.polygon(points.ravel().tolist(), fill=index, outline=index)
    elif kind == "rectangle":
        draw.rectangle([*points.min(0), *points.max(0)], fill=index, outline=index)
    elif kind == "circle":
        centre, rim = points
        radius = math.dist(centre, rim)
        draw.ellipse([*(centre - radius), *(centre + radius)], fill=index, outline=index)
    elif kind == "mask":  # a PNG that fills the box between its two points
        mask = _mask(shape["mask"])
        left, top = points.min(0).astype(int).tolist()
        if np.abs(np.ptp(points, axis=0) + 1 - mask.shape[::-1]).max() > 1:
            raise ShapeError("has a mask of another size than its box. Redraw it.")
        image.paste(index, (left, top), Image.fromarray(mask))
    else:
        raise ShapeError(f"has a shape of the unknown type {kind!r}. Redraw it as a polygon.")
    return kind


def _mask(encoded: str) -> np.ndarray:
    try:
        stored = read_picture(Stored("has a mask that", base64.b64decode(encoded)))
    except BadFileError as error:
        raise ShapeError(str(error)) from None
    return np.atleast_3d(np.asarray(stored.content))[..., :3].max(2) > 0


FORM = Form(find)
