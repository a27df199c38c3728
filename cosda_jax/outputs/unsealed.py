"""Recognises unchanged predictions of releases that stamped their files, but did not seal them.

Overlays, probabilities and volumes held nothing to check, and so count as the user's.
"""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from cosda_jax import stamps
from cosda_jax.classes import IGNORE, LABEL_IDS, Classes
from cosda_jax.data.labels.storage import look_up_colors
from cosda_jax.outputs.outlines import draw_polygon


def is_unchanged(classes: Classes, path: Path) -> bool:
    """Tells whether every image in the file still has the classes that its stamp records."""
    if not (found := stamps.stamps_in(str(path))):
        return False
    with contextlib.suppress(Exception):  # an edited file may hold anything
        if b"cosda-jax seal" not in (content := path.read_bytes()):
            drawn = _shapes(content, classes) if path.suffix == ".json" else _pixels(path, classes)
            return {stamps.stamp_of(labels.astype(np.uint8)) for labels in drawn} == found
    return False


def _pixels(path: Path, classes: Classes) -> Iterator[np.ndarray]:
    is_png, mark = path.suffix == ".png", stamps.mark_of(str(path))
    stored = {stamps.INDICES: range(len(classes)), stamps.VALUES: classes.value_of_class}
    values = list(stored.get(mark, LABEL_IDS))
    table = np.full(2**16, IGNORE - 1)
    table[[IGNORE, -1]] = IGNORE
    table[values] = range(len(values))
    if is_png:
        pixels = np.asarray(Image.open(path))
        colored = Classes(classes.names, classes.palette)
        yield look_up_colors(pixels, colored) if pixels.ndim == 3 else table[pixels]
    else:
        with tifffile.TiffFile(path) as file:
            yield from (table[page.asarray()] for page in file.pages)


def _shapes(text: bytes, classes: Classes) -> Iterator[np.ndarray]:
    content = json.loads(text)
    if "shapes" in content:
        # Edits that move no pixel count too. LabelMe indents whatever it saves.
        plain: dict[str, Any] = {"group_id": None, "shape_type": "polygon", "flags": {}}
        shapes = [{"label": s["label"], "points": s["points"]} | plain for s in content["shapes"]]
        if text.strip() == json.dumps(content | {"flags": {}, "shapes": shapes}).encode():
            yield _labelme(content, classes)
    elif (
        b'\n], "images": ' in text
        and tuple(c["name"] for c in content["categories"]) == classes.names
    ):
        yield from _coco(content, classes)


def _labelme(content: dict[str, Any], classes: Classes) -> np.ndarray:
    size = content["imageWidth"], content["imageHeight"]
    canvas = Image.new("L", size, classes.background or 0)
    for shape in content["shapes"]:
        draw_polygon(canvas, np.array(shape["points"]), classes.names.index(shape["label"]))
    return np.asarray(canvas)


def _coco(content: dict[str, Any], classes: Classes) -> Iterator[np.ndarray]:
    masks: dict[int, list[dict[str, Any]]] = {image["id"]: [] for image in content["images"]}
    for mask in content["annotations"]:
        masks[mask["image_id"]].append(mask)
    for image in content["images"]:
        labels = np.full(image["width"] * image["height"], classes.background or 0, np.uint8)
        for mask in masks[image["id"]]:
            counts = mask["segmentation"]["counts"]
            labels[np.repeat(np.arange(len(counts)) % 2 == 1, counts)] = mask["category_id"] - 1
        yield labels.reshape(image["width"], -1).T
