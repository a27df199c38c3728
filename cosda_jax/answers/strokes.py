"""Describes a stroke of the brush, and picks the few of its pixels that teach."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosda_jax.classes import IGNORE

_CANDIDATES = 256  # pixels of a stroke, so that some are left if most of it is erased
_CORE = 0.8  # of the radius: the rim of a stroke is where it strays into other things


class Spot(NamedTuple):
    """A pixel of an upright image at its own size."""

    image: str
    x: int
    y: int


@dataclasses.dataclass(frozen=True, eq=False)
class Stroke:
    """All that lies within `radius` of a path. The pixel (3, 4) has its centre at (3.5, 4.5)."""

    image: str
    answer: int  # IGNORE for the eraser
    radius: float
    points: Sequence[Sequence[float]]
    id: str

    @functools.cached_property
    def digest(self) -> str:
        """Leaves out the id, so that a stroke that is redone teaches the same."""
        shape = self.image, self.answer, self.radius, self.points
        return hashlib.sha256(repr(shape).encode()).hexdigest()

    @functools.cached_property
    def path(self) -> np.ndarray:
        """The points as complex numbers. The last is repeated, so that a click has a segment."""
        return np.array([*self.points, self.points[-1]]) @ [1, 1j]

    @functools.cached_property
    def box(self) -> np.ndarray:
        """The left, top, right and bottom that it reaches."""
        return np.r_[np.min(self.points, 0) - self.radius, np.max(self.points, 0) + self.radius]

    def covers(self, pixels: np.ndarray) -> np.ndarray:
        """Tells which of the pixels [N, 2], as x and y, lie under the stroke."""
        offsets, steps = ((pixels + 0.5) @ [1, 1j])[:, None] - self.path[:-1], np.diff(self.path)
        along = (offsets * steps.conj()).real / np.maximum(np.abs(steps) ** 2, 1e-9)
        return (np.abs(offsets - along.clip(0, 1) * steps) <= self.radius).any(1)


def painted_spots(
    strokes: Sequence[Stroke], size_of: Callable[[str], tuple[int, int]]
) -> dict[Stroke, list[Spot]]:
    """Lists random pixels of each stroke that has not been erased or painted over."""
    boxes, painted = np.array([own.box for own in strokes]), {}
    for index, stroke in enumerate(strokes):
        box, others = boxes[index], boxes[index + 1 :]
        is_near = np.all((others[:, :2] <= box[2:]) & (others[:, 2:] >= box[:2]), axis=1)
        near = itertools.compress(strokes[index + 1 :], is_near)
        later = tuple(own for own in near if own.image == stroke.image)
        if stroke.answer != IGNORE and (spots := _uncovered(stroke, later, size_of(stroke.image))):
            painted[stroke] = spots
    return painted


@functools.lru_cache(4096)
def _uncovered(stroke: Stroke, later: tuple[Stroke, ...], size: tuple[int, int]) -> list[Spot]:
    rng = np.random.default_rng(int(stroke.digest, 16))
    along, away, turn = rng.random((3, _CANDIDATES))
    lengths = np.abs(np.diff(stroke.path, prepend=stroke.path[0])).cumsum()
    places = np.interp(along * lengths[-1], lengths, stroke.path)
    places += _CORE * stroke.radius * np.sqrt(away) * np.exp(2j * np.pi * turn)
    pixels = np.floor(np.c_[places.real, places.imag]).astype(int)
    pixels = pixels[((pixels >= 0) & (pixels < size)).all(1)]
    for other in later:
        pixels = pixels[~other.covers(pixels)]
    return list(dict.fromkeys(Spot(stroke.image, x, y) for x, y in pixels.tolist()))
