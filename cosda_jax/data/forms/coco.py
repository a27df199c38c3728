"""Reads COCO JSON: polygons, run-length masks or boxes, for many images in one file."""

import functools
import os
import re
from typing import Any

from cosda_jax import texts
from cosda_jax.class_files.exports import may_be_coco
from cosda_jax.data.forms import catalogues
from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.forms.catalogues import Catalogue, Entry
from cosda_jax.data.labels import shapes
from cosda_jax.data.labels.legend import Legend, without_area
from cosda_jax.data.labels.shapes import Canvas, ShapeError

# COCO's own download has these beside its instances, for the same images.
_OTHER_TASKS = re.compile(r"(captions|person_keypoints|panoptic|stuff|image_info)_")


def find(query: Query) -> Found | None:
    """Open a set that COCO files label. Returns None if it has none."""
    if not query.coding and query.has_pictures:
        return None
    paths = list(filter(may_be_coco, query.documents(".json")))
    paths = [path for path in paths if not _OTHER_TASKS.match(os.path.basename(path))] or paths
    return catalogues.find(query, paths, _read, "COCO shapes", "the later in the file wins")


def _read(path: str) -> Catalogue | None:
    content = texts.read_json(path)
    images, annotations = content.get("images"), content.get("annotations")
    if not images or annotations is None or not isinstance(images[0], dict):
        return None
    if annotations and annotations[0].keys() & {"caption", "segments_info"}:
        return None
    # Some tools write an id as a number in one place and as text in another.
    names: dict[str, str] = {}
    for category in content["categories"]:
        if names.setdefault(str(category["id"]), str(category["name"])) != str(category["name"]):
            raise ShapeError(f"gives two categories the id {category['id']}. Export it again.")
    entries = {
        str(image["id"]): Entry(_name_of(image), image.get("width"), image.get("height"), [])
        for image in images
    }
    if len(entries) < len(images):
        raise ShapeError("gives two images one id. Export it again.")
    used = set()
    for annotation in annotations:
        if (entry := entries.get(str(annotation["image_id"]))) is None:
            raise _unknown("image", annotation["image_id"])
        entry.shapes.append(annotation)
        used.add(annotation["category_id"])
    if unknown := sorted(set(map(str, used)) - names.keys()):
        raise _unknown("category", unknown[0])
    are_boxes = bool(annotations) and all(map(_is_box, annotations))
    draw = functools.partial(_draw, names)
    return Catalogue(path, list(entries.values()), {names[str(i)] for i in used}, are_boxes, draw)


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


def _is_box(annotation: dict[str, Any]) -> bool:
    return (annotation.get("segmentation") or [[]]) == [[]]


def _draw(names: dict[str, str], canvas: Canvas, annotations: list[Any], legend: Legend) -> str:
    left_out = set()
    for annotation in annotations:
        index = legend.index(names[str(annotation["category_id"])])
        if not _is_box(annotation):
            parts = annotation["segmentation"]
            is_one = isinstance(parts, dict) or not isinstance(parts[0], list | dict)
            for part in [parts] if is_one else parts:
                canvas.draw_runs(_runs(part, canvas.size), index)
        elif annotation.get("bbox"):
            left, top, width, height = map(float, annotation["bbox"])
            canvas.draw_polygon(shapes.box(left, top, left + width, top + height), index)
        else:
            left_out.add("annotations with neither a segmentation nor a box")
    return without_area(left_out)


def _runs(part: Any, size: shapes.Size) -> Any:
    if isinstance(part, list):
        return shapes.polygon_runs(part, size)
    height, width = part["size"]
    if (width, height) != size:
        raise ShapeError(
            f"has a mask of {width}x{height} on an image of {size[0]}x{size[1]}. Export it again."
        )
    return shapes.checked_runs(part["counts"], size)


FORM = Form(find)
