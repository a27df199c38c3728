"""Fetches a prediction from the device in tiles of fixed shapes, to keep compilations few."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from cosda_jax.inference.probabilities import Receiver


class Tile(NamedTuple):
    """A rectangle of a prediction that is still on the device."""

    rows: slice
    columns: slice
    maps: tuple[Array, Array]  # as a prediction's, but [1, H, W] and padded at the end


class Prediction(NamedTuple):
    """The class [H, W] of each pixel, and that class's probability."""

    classes: np.ndarray
    confidence: np.ndarray  # empty unless asked for

    @classmethod
    def blank(cls, shape: tuple[int, ...], confidence: bool) -> "Prediction":
        """Allocates a prediction for `paste` to fill."""
        return cls(np.empty(shape, np.uint8), np.empty(shape if confidence else (0, 0), np.float32))

    def paste(self, tiles: Iterable[Tile]) -> None:
        """Copies tiles into their places, waiting for the device to finish them."""
        for rows, columns, maps in tiles:
            for whole, part in zip(self, maps, strict=True):
                if (place := whole[rows, columns]).size:
                    place[:] = np.asarray(part)[0, : len(place), : place.shape[1]]


def on_its_way(rows: slice, columns: slice, maps: tuple[Array, Array]) -> Tile:
    """Makes a tile and starts its copy to the host, so that copies do not wait for each other."""
    maps[0].copy_to_host_async()
    if maps[1].size:
        maps[1].copy_to_host_async()
    return Tile(rows, columns, maps)


def deliver(receiver: Receiver, rows: slice, columns: slice, probabilities: Array) -> None:
    """Hands over a tile's probabilities [H, W, C] at once, so that such tiles never pile up."""
    height, width = rows.stop - rows.start, columns.stop - columns.start
    receiver[rows, columns] = np.asarray(probabilities)[:height, :width]


def spans(start: int, stop: int, step: int) -> list[slice]:
    """Splits the range from `start` to `stop` into slices of at most `step`."""
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
