"""Reads COCO JSON: polygons, run-length masks or boxes, for many images in one file."""

import functools
import os
import re
from typing import Any

import numpy as np

from cosda_jax import texts
from cosda_jax.class_files.exports import may_be_coco
from cosda_jax.data.forms import catalogues
from cosda_jax.data.forms.base import Found, Query
from cosda_jax.data.forms.catalogues import Entry
from cosda_jax.data.forms.drawing import Annotation, Coordinates
from cosda_jax.data.labels import cautions, shapes
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas
from cosda_jax.errors import ContentError

# COCO's own download has these beside its instances, for the same images.
_OTHER_TASKS = re.compile(r"(captions|person_keypoints|panoptic|stuff|image_info)_")

_Region = tuple[str | None, dict[str, Any]]  # a class's name, and the annotation


def find(query: Query) -> Found | None:
    """Open a set that COCO files label. Returns None if it has none."""
    paths = list(filter(may_be_coco, query.documents(".json")))
    paths = [path for path in paths if not _OTHER_TASKS.match(os.path.basename(path))] or paths
    return catalogues.find(query, paths, _read, "COCO shapes")


def _read(path: str) -> list[Entry]:
    content = texts.read_json(path)
    images, annotations = content.get("images"), content.get("annotations")
    if not images or annotations is None or not isinstance(images[0], dict):
        return []
    if annotations and annotations[0].keys() & {"caption", "segments_info"}:
        return []
    names: dict[str, str | None] = {_id(None): None}  # VIA exports regions without a category
    for category in content.get("categories") or ():
        if names.setdefault(_id(category["id"]), str(category["name"])) != str(category["name"]):
            raise ContentError(f"gives two categories the id {category['id']}. Export it again.")
    regions: dict[str, list[_Region]] = {_id(image["id"]): [] for image in images}
    if len(regions) < len(images):
        raise ContentError("gives two images one id. Export it again.")
    for annotation in annotations:
        name = _listed(names, annotation.get("category_id"), "category")
        _listed(regions, annotation["image_id"], "image").append((name, annotation))
    maker = content["info"].get("contributor") if isinstance(content.get("info"), dict) else ""
    coordinates: Coordinates = "shares" if "label studio" in str(maker).lower() else "either"

    def entry(image: dict[str, Any], own: list[_Region]) -> Entry:
        size = image.get("width"), image.get("height")
        annotation = Annotation(functools.partial(_draw, own), size, coordinates)
        file = image.get("file_name") or image.get("coco_url", "")  # LVIS gives only the latter
        return Entry(file.strip(), annotation, {name for name, _ in own if name is not None})

    return list(map(entry, images, regions.values()))


def _listed(known: dict[str, Any], number: object, noun: str) -> Any:
    """Look up the image or category that an annotation gives by its id."""
    if (key := _id(number)) not in known:
        raise ContentError(f"uses the {noun} {key[:40]}, which it does not list. Export it again.")
    return known[key]


def _id(value: object) -> str:
    """Spell an id so that 1, 1.0 and "1" are equal, since tools mix them within a file."""
    text = str(value)
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdecimal() else text


def _draw(regions: list[_Region], legend: Legend, canvas: Canvas) -> None:
    for name, annotation in regions:
        index = legend.foreground if name is None else legend.index(name)
        if index is None:
            raise ContentError(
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


def _with_holes(parts: list[np.ndarray], area: Any, canvas: Canvas) -> np.ndarray:
    """Join the parts, less those inside others, unless the annotation's `area` counts them in.

    COCO has no holes, so tools that trace a mask write each as a further polygon.
    """
    distinct = list({runs.tobytes(): runs for runs in parts if shapes.area(runs)}.values())
    if len(distinct) < 2:
        return max(parts, key=shapes.area)
    filled, holed = (shapes.merged(distinct, with_holes=choice) for choice in (False, True))
    if not any(shapes.nested(distinct)):
        return filled
    errors = [abs(float(area or 0) - shapes.area(runs)) for runs in (filled, holed)]
    canvas.findings[cautions.FILLED] += errors[0] < errors[1]
    return filled if errors[0] < errors[1] else holed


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
    are_pairs = all(isinstance(item, list) and len(item) == 2 for item in items)
    if are_pairs and not isinstance(items[0][0], list | dict):
        return [items]  # one polygon, as pairs of x and y
    return [part for item in items for part in _parts(item)]


def _runs(part: Any, canvas: Canvas) -> Any:
    if isinstance(part, list):
        return canvas.runs_of(part)
    (height, width), size = part["size"], canvas.size
    if (width, height) != size:
        raise ContentError(
            f"has a mask of {width}x{height} on an image of {size[0]}x{size[1]}. Export it again."
        )
    canvas.has_full_masks = True
    return shapes.checked_runs(part["counts"], size)
