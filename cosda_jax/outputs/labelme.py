"""Writes a prediction as a LabelMe file, with a polygon for each object."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from cosda_jax import sealing, stamps
from cosda_jax.outputs import objects, outlines
from cosda_jax.outputs.writer import Predicted, Writer

_VERSION = "5.0.1"  # of the file format, which LabelMe compares with its own


class LabelMe(Writer):
    """Has every object but those of the background."""

    suffix, noun = ".json", "LabelMe files"
    takes_stacks, draws_objects = False, True

    def add(self, predicted: Predicted) -> None:
        labels, shapes = predicted.with_void(), list[dict[str, Any]]()
        drawn = Image.new("L", labels.shape[::-1], self.classes.background or 0)
        for index in objects.classes_in(labels):
            if index == self.classes.background:
                continue
            if self.split_touching:
                numbers, _ = objects.split_objects(labels, index, self.classes.background)
            else:
                numbers, _ = objects.numbered(labels == index)
            for mask, left, top in objects.objects_in(numbers):
                polygon = outlines.polygon_of(mask) + np.array([left, top])
                outlines.draw_polygon(drawn, polygon, index)
                shape = {
                    "label": self.classes.names[index],
                    "points": polygon.astype(float).tolist(),
                }
                shapes.append(shape | {"group_id": None, "shape_type": "polygon", "flags": {}})
        content: dict[str, Any] = {
            "version": _VERSION,
            "flags": {},
            "shapes": shapes,
            "imagePath": _relative(predicted.item.source.path, self.path.parent),
            "imageData": None,
            "imageHeight": drawn.height,
            "imageWidth": drawn.width,
            sealing.KEY: sealing.BLANK,
            stamps.KEY: stamps.stamp_of(predicted._replace(classes=np.asarray(drawn)).with_void()),
        }
        self.path.write_text(json.dumps(content) + "\n", encoding="utf-8")


def _relative(image: str, folder: Path) -> str:
    real = Path(image).parent.resolve() / Path(image).name
    try:
        return Path(os.path.relpath(real, folder)).as_posix()
    except ValueError:  # on another drive of Windows
        return real.as_posix()
