"""Writes predictions as one COCO file, to be corrected in an annotation tool."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from cosda_jax import sealing, stamps
from cosda_jax.classes import Classes
from cosda_jax.outputs import objects
from cosda_jax.outputs.rasters import Predicted

FILE_NAME = "annotations.json"


def write_coco(path: Path, named: Iterable[tuple[str, Predicted]], classes: Classes) -> int:
    """Writes a mask for each class of each image but the background, and counts the images."""
    images: list[dict[str, Any]] = []
    # Ids count from 1, since importers take 0 for "no category".
    categories = [
        {"id": number, "name": name, "supercategory": ""}
        for number, name in enumerate(classes.names, 1)
    ]
    with path.open("w", encoding="utf-8") as file:
        head = {
            "info": {"description": "Predicted by cosda-jax"},
            "licenses": [],
            sealing.KEY: sealing.BLANK,
        }
        file.write(json.dumps(head | {"categories": categories})[:-1] + ', "annotations": [')
        count = 0
        for name, predicted in named:  # written as they come, since masks are large
            (width, height), labels = predicted.photo.image.size, predicted.with_void()
            image = {"id": len(images) + 1, "file_name": name, "width": width, "height": height}
            images.append(image | {stamps.KEY: stamps.stamp_of(labels)})
            for index in objects.classes_in(labels):
                if index != classes.background:
                    count += 1
                    ids = {"id": count, "image_id": image["id"], "category_id": index + 1}
                    text = json.dumps(ids | _mask(labels == index), separators=(",", ":"))
                    file.write(("," if count > 1 else "") + "\n" + text)
        file.write(f'\n], "images": {json.dumps(images)}}}\n')
    return len(images)


def _mask(inside: np.ndarray) -> dict[str, Any]:
    """Encodes a mask as COCO's run lengths for crowds, which unlike polygons can have holes."""
    flat = inside.ravel("F")
    changes = np.flatnonzero(np.diff(flat, prepend=False))
    counts = np.diff(changes, prepend=0, append=flat.size).tolist()
    columns, rows = (np.flatnonzero(inside.any(axis)).tolist() for axis in (0, 1))
    return {
        "segmentation": {"size": inside.shape, "counts": counts},
        "area": sum(counts[1::2]),
        "bbox": [columns[0], rows[0], columns[-1] + 1 - columns[0], rows[-1] + 1 - rows[0]],
        "iscrowd": 1,
    }
