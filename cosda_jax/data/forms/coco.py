"""Reads COCO JSON: polygons, run-length masks or boxes, for many images in one file."""

import functools
import os
import re
from typing import Any

import numpy as np

from cosda_jax import texts
from cosda_jax.class_files.exports import may_be_coco
from cosda_jax.data.forms import catalogues
from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.forms.catalogues import Catalogue, Entry
from cosda_jax.data.labels import cautions, shapes
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas, ShapeError

# COCO's own download has these beside its instances, for the same images.
_OTHER_TASKS = re.compile(r"(captions|person_keypoints|panoptic|stuff|image_info)_")
_NO_CATEGORY = str(None)  # VIA exports regions without one


def find(query: Query) -> Found | None:
    """Open a set that COCO files label. Returns None if it has none."""
    if not query.coding and query.has_pictures:
        return None
    paths = list(filter(may_be_coco, query.documents(".json")))
    paths = [path for path in paths if not _OTHER_TASKS.match(os.path.basename(path))] or paths
    return catalogues.find(query, paths, _read, "COCO shapes")


def _read(path: str) -> Catalogue | None:
    content = texts.read_json(path)
    images, annotations = content.get("images"), content.get("annotations")
    if not images or annotations is None or not isinstance(images[0], dict):
        return None
    if annotations and annotations[0].keys() & {"caption", "segments_info"}:
        return None
    names = {_NO_CATEGORY: ""}
    for category in content.get("categories") or ():
        if names.setdefault(_id(category["id"]), str(category["name"])) != str(category["name"]):
            raise ShapeError(f"gives two categories the id {category['id']}. Export it again.")
    entries = {
        _id(image["id"]): Entry(_name_of(image), image.get("width"), image.get("height"), [])
        for image in images
    }
    if len(entries) < len(images):
        raise ShapeError("gives two images one id. Export it again.")
    used = set()
    for annotation in annotations:
        if (entry := entries.get(_id(annotation["image_id"]))) is None:
            raise _unknown("image", annotation["image_id"])
        entry.shapes.append(annotation)
        used.add(_id(annotation.get("category_id")))
    if unknown := sorted(used - names.keys()):
        raise _unknown("category", unknown[0])
    info = content.get("info")
    is_label_studios = (
        isinstance(info, dict) and "label studio" in str(info.get("contributor")).lower()
    )
    return Catalogue(
        path,
        list(entries.values()),
        {names[category] for category in used - {_NO_CATEGORY}},
        functools.partial(_draw, names),
        "shares" if is_label_studios else "either",
    )


def _id(value: object) -> str:
    """Spell an id so that 1, 1.0 and "1" are equal, since tools mix them within a file."""
    text = str(value)
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdecimal() else text


def _name_of(image: dict[str, Any]) -> str:
    """Return an image's file name. LVIS gives only its URL."""
    if "file_name" not in image and "coco_url" in image:
        return image["coco_url"].rpartition("/")[2]
    return image["file_name"].strip()


def _unknown(noun: str, number: object) -> ShapeError:
    return ShapeError(
        f"has an annotation of the {noun} {str(number)[:40]}, which it does not list. Export it "
        "again."
    )


def _draw(names: dict[str, str], annotations: list[Any], legend: Legend, canvas: Canvas) -> None:
    for annotation in annotations:
        category = _id(annotation.get("category_id"))
        index = legend.foreground if category == _NO_CATEGORY else legend.index(names[category])
        if index is None:
            raise ShapeError(
                "has a region without a category, which only a set of two classes can do without. "
                "Give each region a category in the tool, and export it again."
            )
        if _unwrapped(annotation.get("segmentation")):
            parts = [_runs(part, canvas) for part in _parts(annotation["segmentation"])]
            canvas.draw_runs(_with_holes(parts, annotation.get("area"), canvas), index)
        elif annotation.get("bbox"):
            left, top, width, height = map(float, _unwrapped(annotation["bbox"]))
            attributes = annotation.get("attributes")  # CVAT keeps a box's rotation there
            degrees = float(attributes.get("rotation") or 0) if isinstance(attributes, dict) else 0
            corners = shapes.box(left, top, left + width, top + height, degrees)
            canvas.draw_polygon(corners, index, is_box=True)
        else:
            canvas.leave_out("annotations with neither a segmentation nor a box")


def _with_holes(parts: list[np.ndarray], area: Any, canvas: Canvas) -> list[np.ndarray]:
    """Cut out the parts that lie inside others, unless the annotation's `area` counts them in.

    COCO has no holes, so tools that trace a mask write each as a further polygon.
    """
    parts = list({runs.tobytes(): runs for runs in parts if shapes.area(runs)}.values())
    if len(parts) < 2:
        return parts
    filled = shapes.merged(parts, with_holes=False)
    if not any(shapes.nested(parts)):
        return [filled]
    holed = shapes.merged(parts, with_holes=True)
    errors = [abs(float(area or 0) - shapes.area(runs)) for runs in (filled, holed)]
    canvas.findings[cautions.FILLED] += errors[0] < errors[1]
    return [filled if errors[0] < errors[1] else holed]


def _unwrapped(value: Any) -> Any:
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    return value


def _parts(segmentation: Any) -> list[Any]:
    """Return a segmentation's polygons and masks, however deeply a script has nested them."""
    value = _unwrapped(segmentation)
    if isinstance(value, dict) or not value or not isinstance(value[0], list | dict):
        return [value]
    items = list(map(_unwrapped, value))
    if all(
        isinstance(i, list) and len(i) == 2 and not isinstance(i[0], list | dict) for i in items
    ):
        return [items]  # one polygon, as pairs of x and y
    return [part for item in items for part in _parts(item)]


def _runs(part: Any, canvas: Canvas) -> Any:
    if isinstance(part, list):
        return canvas.runs_of(part)
    (height, width), size = part["size"], canvas.size
    if (width, height) != size:
        raise ShapeError(
            f"has a mask of {width}x{height} on an image of {size[0]}x{size[1]}. Export it again."
        )
    canvas.has_full_masks = True
    return shapes.checked_runs(part["counts"], size)


FORM = Form(find)
