"""Cuts a set into tiles of one size, and chooses the images that a bounded pool holds."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE
from cosda_jax.data.feeding.crops import softened
from cosda_jax.data.feeding.no_data import no_data_mask, read_unlabelled
from cosda_jax.data.pictures.pixels import (
    AnyImage,
    padded_to,
    resize_label,
    resize_photo,
    scaled_size,
)
from cosda_jax.data.pictures.scaling import seen_size
from cosda_jax.data.sets.dataset import Dataset, read_example
from cosda_jax.method.looks import apply_table, histogram

_FEWEST_IMAGES = 24  # that share a pool, however large each is
_SAMPLED = (256, 256)  # pixels of an image that its histogram counts
_RENEWED_SHARE = 0.25  # of a pool in each round: encoding is most of a run's time


class Tile(NamedTuple):
    """A window of a scaled image, with its label."""

    pixels: np.ndarray
    label: np.ndarray  # void beyond the image. Without labels it is 0, and void on no-data.


@dataclasses.dataclass(frozen=True)
class Tiling:
    """How one set is scaled, restyled and cut into tiles."""

    dataset: Dataset
    usual_size: tuple[int, ...]
    window: tuple[int, ...]
    scale: float
    softening: float = 1.0
    pixel_size: float = 0.0  # in metres, that `scale` holds for
    # Gives the table of colours for an image, from its index and its histogram.
    restyle: Callable[[int, np.ndarray], np.ndarray] | None = None

    def images_in(self, tiles: int) -> int:
        """Returns how many images share a pool of so many tiles."""
        each = len(_corners(scaled_size(self.usual_size, self.scale), self.window))
        return min(max(tiles // each, _FEWEST_IMAGES), tiles, len(self.dataset))

    def tiles(
        self, index: int, most: int, draw: Sequence[int], wanted_class: int | None = None
    ) -> list[Tile]:
        """Reads an image and cuts it up, leaving out the tiles that are all void.

        If there are more than `most`, the seed `draw` picks. With `wanted_class`, the tiles are
        placed around its pixels.
        """
        image, label = self._read(index)
        size, (width, height) = seen_size(image, self.scale, self.pixel_size), self.window
        pixels, rng = resize_photo(image, size), np.random.default_rng((*draw, index))
        if self.restyle:
            has_data = self._has_data(image, label, size)
            table = self.restyle(index, histogram(pixels[has_data]))
            pixels = np.where(has_data[..., None], apply_table(table, pixels), pixels)
        label = np.zeros(size[::-1], np.uint8) if label is None else resize_label(label, size)
        if wanted_class is None:
            corners = _corners(size, self.window)
        else:
            corners = _corners_around(label == wanted_class, self.window)
        corners = [
            (x, y) for x, y in corners if (label[y : y + height, x : x + width] != IGNORE).any()
        ]
        picks = sorted(rng.permutation(len(corners))[:most])
        whole = Tile(pixels, label)
        return [
            cut_tile(whole, corners[pick], self.window, self.softening, index) for pick in picks
        ]

    def histogram(self, index: int) -> np.ndarray:
        """Returns the colour histogram of a sample of an image's pixels, without its no-data."""
        image, label = self._read(index)
        pixels = np.asarray(image.resize(_SAMPLED, Image.Resampling.NEAREST))
        return histogram(pixels[self._has_data(image, label, _SAMPLED)])

    def _read(self, index: int) -> tuple[AnyImage, np.ndarray | None]:
        """Returns the image and its label. A labelled border is still learnt from."""
        read = read_example if self.dataset.labelled else read_unlabelled
        _, image, label, _ = read(self.dataset, index)
        return image, label

    def _has_data(self, image: AnyImage, label: np.ndarray | None, size: Any) -> np.ndarray:
        """Marks the pixels with data, at that size. An unlabelled set's `label` is its no-data."""
        no_data = no_data_mask(image) if self.dataset.labelled else label
        return np.ones(size[::-1], bool) if no_data is None else resize_label(no_data, size) == 0


def cut_tile(
    whole: Tile, corner: Sequence[int], window: Sequence[int], softening: float = 1, seed: int = 0
) -> Tile:
    """Cuts a window out of a scaled image. Beyond the image, pixels mirror and labels are void."""
    (left, top), (width, height) = corner, window
    part, label = (own[top : top + height, left : left + width] for own in whole)
    if softening > 1:
        part = softened(np.random.default_rng((seed, left, top)), part, softening)
    classes = np.full((height, width), IGNORE, np.uint8)
    classes[: len(part), : part.shape[1]] = label
    return Tile(padded_to(part, height, width), classes)


def images_of_round(order: np.ndarray, count: int, round_: int) -> list[int]:
    """Slides a window along `order`, so that a round keeps most of the last one's images."""
    start = round_ * math.ceil(count * _RENEWED_SHARE) if count < len(order) else 0
    return np.take(order, range(start, start + count), mode="wrap").tolist()


def _corners(size: Sequence[int], window: Sequence[int]) -> list[tuple[int, ...]]:
    """Returns the corners of windows that cover the image, but for a rim of under a tenth."""

    def starts(length: int, side: int) -> list[int]:
        count, spare = max(math.ceil(length / side - 0.1), 1), max(length - side, 0)
        return [spare // 2] if count == 1 else [i * spare // (count - 1) for i in range(count)]

    return list(itertools.product(*map(starts, size, window)))


def _corners_around(wanted: np.ndarray, window: Sequence[int]) -> list[tuple[int, ...]]:
    """Centres one window on the middle one of the wanted pixels, if there are any."""
    places = np.argwhere(wanted)[:, ::-1]
    spare = np.maximum(np.subtract(wanted.shape[::-1], window), 0)
    middle = places[len(places) // 2 :][:1]
    return [tuple((place - np.array(window) // 2).clip(0, spare).tolist()) for place in middle]
