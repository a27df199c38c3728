"""Rasterises polygons, boxes and run-length masks into a label.

A shape is held as COCO's run lengths: down the columns, off and on in turns. pycocotools makes
them from polygons. It trusts its input, so everything is validated here first.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

from cosda_jax.classes import IGNORE
from cosda_jax.data.labels import cautions
from cosda_jax.data.pictures.decoded import MAX_PIXELS
from cosda_jax.errors import ContentError

MAX_VERTICES = 1_000_000
MAX_OUTLINE = 2**22  # pixels; pycocotools takes about 100 bytes for each
_REACH = 10  # how many times its longer side a point may lie outside an image
_CIRCLE = np.linspace(0, 2 * np.pi, 360, endpoint=False)

Size = tuple[int, int]


def checked_size(width: Any, height: Any) -> Size:
    """Parse an image's size from an annotation file, refusing one that is empty or too large."""
    size = int(float(width)), int(float(height))
    if min(size) < 1 or size[0] * size[1] > MAX_PIXELS:
        raise ContentError(
            f"gives the size {size[0]}x{size[1]}, which is empty or over the limit of "
            f"{MAX_PIXELS:,} pixels. Export it again, from smaller images if need be."
        )
    return size


def finite(numbers: Any) -> np.ndarray:
    """Convert coordinates to a float array, refusing NaN, infinity and too many."""
    values = np.asarray(numbers, np.float64)
    if values.size // 2 > MAX_VERTICES:
        raise ContentError(f"has a shape over the limit of {MAX_VERTICES:,} vertices. Simplify it.")
    if not np.isfinite(values).all():
        raise ContentError("has a shape with a coordinate that is no finite number. Redraw it.")
    return values


def box(left: float, top: float, right: float, bottom: float, degrees: float = 0) -> np.ndarray:
    """Return the corners [4, 2] of a box, rotated clockwise about its centre."""
    return _rotate(finite([[left, top], [right, top], [right, bottom], [left, bottom]]), degrees)


def ellipse(x: float, y: float, across: float, down: float, degrees: float = 0) -> np.ndarray:
    """Return a polygon [360, 2] for an ellipse with the given centre, radii and rotation."""
    centre, radii = finite([[x, y], [across, down]])
    return _rotate(centre + radii * np.stack([np.cos(_CIRCLE), np.sin(_CIRCLE)], 1), degrees)


def _rotate(points: np.ndarray, degrees: float) -> np.ndarray:
    """Rotate points about their centre, clockwise on the screen."""
    if not degrees:
        return points
    angle, centre = np.radians(finite([degrees])[0]), points.mean(0)
    cos, sin = np.cos(angle), np.sin(angle)
    return centre + (points - centre) @ np.array([[cos, sin], [-sin, cos]])


def checked_runs(counts: Any, size: Size) -> np.ndarray:
    """Parse COCO's run lengths from a list or a string, and check that they fill `size`."""
    runs = _parse_runs(counts.encode()) if isinstance(counts, str) else np.asarray(counts, np.int64)
    pixels = size[0] * size[1]
    if runs.ndim != 1 or runs.min(initial=0) < 0:
        raise ContentError("has a mask with a negative or damaged run length. Export it again.")
    if (total := runs.sum(dtype=np.float64)) != pixels:
        raise ContentError(
            f"has a mask whose run lengths {'go past' if total > pixels else 'end before'} the "
            f"end of its {size[0]}x{size[1]} pixels. Export it again."
        )
    return runs


def decode_runs(runs: np.ndarray) -> np.ndarray:
    """Expand run lengths, off and on in turns, to a flat boolean mask."""
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs)


def merged(parts: Sequence[np.ndarray], *, with_holes: bool) -> np.ndarray:
    """Join run-length masks. `with_holes` leaves out what an even number of them cover."""
    places, depths = _depths(parts)
    turns = np.diff(depths % 2 if with_holes else depths.clip(max=1), prepend=0)
    return np.diff(places[turns != 0], prepend=0, append=parts[0].sum())


def nested(parts: Sequence[np.ndarray]) -> list[bool]:
    """Tell for each run-length mask whether the others cover all of it."""
    places, depths = _depths(parts)
    alone = np.append(0, np.cumsum(depths == 1))  # stretches before each place with only one mask
    return [not np.diff(alone[np.searchsorted(places, _edges(runs))])[::2].any() for runs in parts]


def _depths(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels at which some mask turns on or off, and how many are on from there."""
    edges = np.concatenate(list(map(_edges, parts)))
    places, starts, ends = np.unique(edges), np.sort(edges[::2]), np.sort(edges[1::2])
    return places, np.searchsorted(starts, places, "right") - np.searchsorted(ends, places, "right")


def area(runs: np.ndarray) -> int:
    """Count the pixels of a run-length mask."""
    return int(runs[1::2].sum())


def _edges(runs: np.ndarray) -> np.ndarray:
    """Return where the mask turns on and off, in turns."""
    return runs.cumsum()[: len(runs) // 2 * 2]


def _parse_runs(text: bytes) -> np.ndarray:
    """Decode COCO's compressed run lengths. Damaged text gives a negative run.

    Each character holds five bits, lowest first. From the fourth run on, the text holds the
    difference from the run two before.
    """
    codes = np.frombuffer(text, np.uint8) - np.uint8(48)
    ends = np.flatnonzero(codes < 32)
    if not len(ends) or ends[-1] != len(codes) - 1 or codes.max() > 63:
        return np.array([-1])
    starts = np.concatenate([[0], ends[:-1] + 1])
    lengths = ends - starts + 1
    if lengths.max() > 7:
        return np.array([-1])
    places = np.arange(len(codes)) - np.repeat(starts, lengths)
    runs = np.add.reduceat((codes & 31).astype(np.int64) << 5 * places, starts)
    runs -= (codes[ends] >> 4).astype(np.int64) << 5 * lengths  # the sign
    runs[1::2], runs[2::2] = runs[1::2].cumsum(), runs[2::2].cumsum()
    return runs


class Canvas:
    """A label that shapes are drawn on.

    A higher `layer` covers a lower one. Within a layer the smaller shape wins, so that none is lost
    under one around it. The canvas also notes what a user should be warned of.
    Polygons are multiplied by `scale` in x and y.
    """

    def __init__(self, size: Size, blank: int, scale: tuple[float, float] = (1, 1)) -> None:
        self.size, self._scale = size, scale
        self.reach = np.zeros(2)  # the highest x and y of any point
        self.has_full_masks = False  # which are pixels, and so cannot have been rescaled
        self.layer = 0.0  # of the shapes that are drawn next
        self.labelled_area: np.ndarray | None = None  # as run lengths; the rest is void
        self.findings = Counter[str]()  # how many shapes each warning concerns
        self._blank, self._shapes = blank, list[tuple[float, np.ndarray, int]]()

    @property
    def is_empty(self) -> bool:
        """Tell whether no shape was given."""
        return not (self._shapes or self.reach.any())

    def leave_out(self, kind: str) -> None:
        """Note that a shape of this type is not drawn."""
        self.findings[cautions.left_out(kind)] += 1

    def points(self, numbers: Any) -> np.ndarray:
        """Validate and scale coordinates, given as pairs or as x, y, x, y. Returns [N, 2]."""
        values = finite(numbers).squeeze()  # scripts often wrap a list once too often
        if values.size % 2 or values.shape[1:] not in ((), (2,)):
            raise ContentError("has a polygon with an odd number of coordinates. Redraw it.")
        if np.abs(values).max(initial=0) > (1 + _REACH) * max(self.size):
            raise ContentError("has a point far outside its image. Check that it was drawn there.")
        points = values.reshape(-1, 2) * self._scale
        if np.abs(points[1:] - points[:-1]).sum() > MAX_OUTLINE:
            raise ContentError(f"has an outline over the limit of {MAX_OUTLINE:,} pixels. Cut it.")
        self.reach = np.maximum(self.reach, points.max(0, initial=0))
        return points

    def runs_of(self, numbers: Any) -> np.ndarray:
        """Rasterise a polygon to run lengths, without drawing it."""
        points, (width, height) = self.points(numbers), self.size
        if len(points) < 3:  # no area, and pycocotools would take two points for a box
            return np.array([width * height])
        return _parse_runs(coco_mask.frPyObjects([points.ravel()], height, width)[0]["counts"])

    def draw_runs(self, runs: np.ndarray, index: int, *, is_box: bool = False) -> None:
        """Paint one shape with the class `index`."""
        if area(runs):
            self._shapes.append((self.layer, runs, index))
            self.findings[cautions.BOXES] += is_box and index != IGNORE
        else:
            self.leave_out("shapes that are flat, tiny or off the image")

    def draw_polygon(self, numbers: Any, index: int, *, is_box: bool = False) -> None:
        """Fill a polygon with the class `index`."""
        self.draw_runs(self.runs_of(numbers), index, is_box=is_box)

    def draw_patch(
        self, mask: np.ndarray, left: int, top: int, index: int, *, is_box: bool = False
    ) -> None:
        """Paint a boolean mask with the class `index`, its top left corner at (left, top)."""
        width, height = self.size
        mask = mask[max(-top, 0) : max(height - top, 0), max(-left, 0) : max(width - left, 0)]
        columns, rows = np.nonzero(np.diff(mask.T, prepend=False, append=False))
        edges = (columns + max(left, 0)) * height + rows + max(top, 0) if len(rows) else rows
        self.draw_runs(np.diff(edges, prepend=0), index, is_box=is_box)

    def painted(self) -> np.ndarray:
        """Return the label as uint8 [H, W], and note how many shapes are wholly covered."""
        pixels = np.full(self.size[0] * self.size[1], self._blank, np.uint8)
        order = sorted(self._shapes, key=lambda shape: (shape[0], -area(shape[1])))
        for _, runs, index in order:
            under, inside = _under(pixels, runs)
            np.copyto(under, index, where=inside)
        for _, runs, index in order:
            if index not in (self._blank, IGNORE) and not (runs[1] and pixels[runs[0]] == index):
                under, inside = _under(pixels, runs)  # only if its first pixel does not show
                self.findings[cautions.COVERED] += not (inside & (under == index)).any()
        if self.labelled_area is not None:
            pixels[~decode_runs(self.labelled_area)] = IGNORE
        columns = Image.fromarray(pixels.reshape(self.size))
        return np.asarray(columns.transpose(Image.Transpose.TRANSPOSE))


def _under(pixels: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a view of the pixels from a mask's first to its last, and which are inside it."""
    inside = decode_runs(np.append(0, runs[1 : len(runs) // 2 * 2]))
    return pixels[runs[0] : runs[0] + len(inside)], inside
