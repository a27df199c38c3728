"""Cuts a set into tiles of one size, and chooses the images that a bounded pool holds."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE
from cosda_jax.data.feeding.crops import softened
from cosda_jax.data.pictures.pixels import padded_to, resize_label, resize_photo, scaled_size
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import read_example

_FEWEST_IMAGES = 24  # that share a pool, however large each is
_RENEWED_SHARE = 0.25  # of a pool in each round: encoding is most of a run's time


class Tile(NamedTuple):
    """A window of a scaled image, with its label."""

    pixels: np.ndarray
    label: np.ndarray  # void beyond the image; within it, 0 throughout if the set has no labels


@dataclasses.dataclass(frozen=True)
class Tiling:
    """How one set is scaled, restyled and cut into tiles."""

    dataset: Dataset
    usual_size: tuple[int, ...]
    window: tuple[int, ...]
    scale: float
    softening: float = 1.0
    restyle: Callable[[int, np.ndarray], np.ndarray] | None = None  # of an index and its image

    def images_in(self, tiles: int) -> int:
        """Returns how many images share a pool of so many tiles."""
        each = len(_corners(scaled_size(self.usual_size, self.scale), self.window))
        return min(max(tiles // each, _FEWEST_IMAGES), tiles, len(self.dataset))

    def tiles(self, index: int, most: int, draw: Sequence[int]) -> list[Tile]:
        """Reads an image and cuts it up. If it has over `most` tiles, the seed `draw` picks."""
        _, image, label, _ = read_example(self.dataset, index)
        size, (width, height) = scaled_size(image.size, self.scale), self.window
        pixels = resize_photo(image, size)
        if self.restyle:
            pixels = self.restyle(index, pixels)
        label = np.zeros(size[::-1], np.uint8) if label is None else resize_label(label, size)
        corners = _corners(size, self.window)
        picks = np.random.default_rng((*draw, index)).permutation(len(corners))[:most]
        tiles = []
        for left, top in (corners[pick] for pick in sorted(picks)):
            area = np.s_[top : top + height, left : left + width]
            part, classes = pixels[area], np.full((height, width), IGNORE, np.uint8)
            if self.softening > 1:
                part = softened(np.random.default_rng((index, left, top)), part, self.softening)
            classes[: len(part), : part.shape[1]] = label[area]
            tiles.append(Tile(padded_to(part, height, width), classes))
        return tiles

    def thumbnail(self, index: int) -> np.ndarray:
        """Shrinks an image by sampling, not averaging, so that it keeps its histogram."""
        image = read_example(self.dataset, index).image
        return np.asarray(image.resize((256, 256), Image.Resampling.NEAREST))


def images_of_round(order: np.ndarray, count: int, round_: int) -> list[int]:
    """Slides a window along `order`, so that a round keeps most of the last one's images."""
    start = round_ * math.ceil(count * _RENEWED_SHARE) if count < len(order) else 0
    return np.take(order, range(start, start + count), mode="wrap").tolist()


def _corners(size: Sequence[int], window: Sequence[int]) -> list[tuple[int, ...]]:
    """From edge to edge. A rim of under a tenth of a window is not worth another."""

    def starts(length: int, side: int) -> list[int]:
        count, spare = max(math.ceil(length / side - 0.1), 1), max(length - side, 0)
        return [spare // 2] if count == 1 else [i * spare // (count - 1) for i in range(count)]

    return list(itertools.product(*map(starts, size, window)))
