"""Writes a prediction as a LabelMe file, with a polygon for each object."""

import itertools
import json
import os
from pathlib import Path
from typing import Any

import contourpy
import numpy as np
from PIL import Image, ImageDraw

from cosda_jax import sealing, stamps
from cosda_jax.outputs import objects
from cosda_jax.outputs.writer import Predicted, Writer

_VERSION = "5.0.1"  # of the file format, which LabelMe compares with its own
Point = tuple[int, int]  # a pixel's column and row

# A polygon is simplified by the first tolerance, in pixels, that keeps this IoU with its mask.
_TOLERANCES, _LEAST_IOU = (2, 1, 0.8, 0.6), 0.98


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
                polygon = polygon_of(mask) + np.array([left, top])
                draw_polygon(drawn, polygon, index)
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


def polygon_of(mask: np.ndarray) -> np.ndarray:
    """Returns the corners [N, 2] of a polygon that covers one object, as x and y.

    The corners lie on the object's own border pixels, since LabelMe paints a polygon's outline
    too. A polygon is a single loop, so it reaches each hole through a slit of no width.
    """
    path, joints = _joined(_borders(mask))
    for tolerance in (*_TOLERANCES, 0):
        polygon = _simplified(path, joints, tolerance)
        # LabelMe wants three corners, even of a dot or a line.
        polygon = np.pad(polygon, ((0, max(3 - len(polygon), 0)), (0, 0)), "edge")
        canvas = Image.new("1", mask.shape[::-1])
        draw_polygon(canvas, polygon, 1)
        drawn = np.asarray(canvas)
        if (drawn & mask).sum() >= _LEAST_IOU * (drawn | mask).sum():
            break
    return polygon


def draw_polygon(canvas: Image.Image, polygon: np.ndarray, value: int) -> None:
    """Paints a polygon as LabelMe does."""
    ImageDraw.Draw(canvas).polygon(polygon.ravel().tolist(), fill=value, outline=value)


def _borders(mask: np.ndarray) -> list[list[Point]]:
    """Lists the object's border pixels in order: the outer loop, then a loop for each hole."""
    padded = np.pad(mask, 1)
    # Just under a half, the contour joins pixels that touch at a corner.
    lines = contourpy.contour_generator(z=padded, line_type="Separate").lines(0.49)
    loops = []
    for line in map(np.asarray, lines):
        # Each point lies between a pixel of the object and one outside it.
        low, high = (near(line[:-1].round(3)).astype(int) for near in (np.floor, np.ceil))
        inside = np.where(padded[low[:, 1], low[:, 0], None], low, high) - 1
        loops.append((line[:, 1].min(), [(x, y) for x, y in inside.tolist()]))
    return [loop for _, loop in sorted(loops)]


def _joined(loops: list[list[Point]]) -> tuple[np.ndarray, np.ndarray]:
    """Joins the loops into one closed path [N, 2], and marks the points where they were joined.

    A slit runs straight up from a hole's top, through the object, to a loop that begins higher.
    """
    first, *holes = loops
    places = {point: (0, index) for index, point in enumerate(first)}
    branches: dict[tuple[int, int], list[int]] = {}
    for number, hole in enumerate(holes, 1):
        top = min(range(len(hole)), key=lambda index: hole[index][1])
        loops[number] = hole = hole[top:] + hole[: top + 1]
        x, y = hole[0]
        end = next((x, above) for above in range(y, -1, -1) if (x, above) in places)
        branches.setdefault(places[end], []).append(number)
        places.update({point: (number, index) for index, point in enumerate(hole)})
    loops[0] = [*first, first[0]]

    path, joints, pending = [], [], [(0, 0)]
    while pending:
        number, index = place = pending.pop()
        path.append(loops[number][index])
        is_last = index + 1 == len(loops[number])
        joints.append(place in branches or index == 0 or is_last)
        if branches.get(place):  # go round that hole, then come back here
            pending += [place, (branches[place].pop(), 0)]
        elif not is_last:
            pending.append((number, index + 1))
    return np.array(path), np.array(joints)


def _simplified(path: np.ndarray, joints: np.ndarray, tolerance: float) -> np.ndarray:
    """Drops points within `tolerance` of the path that remains (Douglas-Peucker), but no joint."""
    import shapely  # which only polygons need

    ends = itertools.pairwise(np.flatnonzero(joints))
    parts = [shapely.linestrings(path[start : end + 1]) for start, end in ends]
    simple = shapely.simplify(parts, tolerance + 1e-6, preserve_topology=False)
    corners = shapely.get_coordinates(simple).astype(int)
    moves = np.diff(corners, axis=0).any(1)
    return corners[:-1][moves] if moves.any() else corners[:1]
