"""Writes predictions as one COCO file, to be corrected in an annotation tool."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from cosda_jax import stamps
from cosda_jax.classes import Classes
from cosda_jax.outputs import objects
from cosda_jax.outputs.writer import Item, Predicted, Writer


class Coco(Writer):
    """Has a mask for each class of each image, but the background."""

    noun, takes_stacks, gathers = "images as one COCO file", False, True

    def __init__(self, path: Path, classes: Classes) -> None:
        super().__init__(path, classes)
        self._images, self._masks = list[dict[str, Any]](), 0
        # Ids count from 1, since importers take 0 for "no category".
        categories = [
            {"id": number, "name": name, "supercategory": ""}
            for number, name in enumerate(classes.names, 1)
        ]
        info = {"description": "Predicted by cosda-jax"}
        head = json.dumps({"info": info, "licenses": [], "categories": categories})
        self._file = path.open("w", encoding="utf-8")  # masks are large, so each is written at once
        self._file.write(head[:-1] + ', "annotations": [')

    @classmethod
    def destination(cls, item: Item, out: Path) -> Path:
        return out if out.suffix.lower() == ".json" else out / "annotations.json"

    def add(self, predicted: Predicted) -> None:
        labels, number = predicted.with_void(), len(self._images) + 1
        height, width = labels.shape
        image = {"id": number, "file_name": predicted.item.name, "width": width, "height": height}
        self._images.append(image | {stamps.KEY: stamps.stamp_of(labels)})
        for index in objects.classes_in(labels):
            if index != self.classes.background:
                self._masks += 1
                ids = {"id": self._masks, "image_id": number, "category_id": index + 1}
                text = json.dumps(ids | _mask(labels == index), separators=(",", ":"))
                self._file.write(("," if self._masks > 1 else "") + "\n" + text)

    def close(self) -> None:
        with self._file:
            self._file.write(f'\n], "images": {json.dumps(self._images)}}}\n')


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
