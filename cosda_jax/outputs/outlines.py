"""Turns an object's mask into one polygon, and draws the borders between classes on a picture."""

import itertools

import contourpy
import numpy as np
import scipy  # which loads each part only when it is used
from PIL import Image, ImageDraw

Point = tuple[int, int]  # a pixel's column and row

# A polygon is simplified by the first tolerance, in pixels, that keeps this IoU with its mask.
_TOLERANCES, _LEAST_IOU = (2, 1, 0.8, 0.6), 0.98
_PIXELS_PER_LINE_WIDTH, _LIGHT = 1000, 140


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


def with_outlines(picture: Image.Image, labels: np.ndarray, background: int | None) -> Image.Image:
    """Draws the borders between classes: white where the picture is dark, and black where light.

    A line lies in the background, or else in the earlier class, so that thin objects stay visible.
    """
    order = labels + np.uint8(1)
    if background is not None:
        order[labels == background] = 0
    width = max(round(max(labels.shape) / _PIXELS_PER_LINE_WIDTH), 1)
    is_line = scipy.ndimage.maximum_filter(order, 2 * width + 1) > order
    # One ink for all the lines in a class, since choosing it by pixel would speckle them.
    under, levels = labels[is_line], np.asarray(picture.convert("L"))[is_line]
    is_light = np.bincount(under, levels) > _LIGHT * np.bincount(under)
    outlined = picture.copy()
    outlined.paste("white", mask=Image.fromarray(is_line))
    is_line[is_line] = is_light[under]
    outlined.paste("black", mask=Image.fromarray(is_line))
    return outlined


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
