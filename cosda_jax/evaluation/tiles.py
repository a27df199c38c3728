"""A prediction comes back from the device in tiles, so any size takes few compilations."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array


class Tile(NamedTuple):
    rows: slice
    columns: slice
    maps: tuple[Array, Array]  # as a prediction's, but [1, H, W] and padded at the end


class Prediction(NamedTuple):
    classes: np.ndarray
    confidence: np.ndarray  # empty unless asked for

    @classmethod
    def blank(cls, shape: tuple[int, ...], confidence: bool) -> "Prediction":
        return cls(np.empty(shape, np.uint8), np.empty(shape if confidence else (0, 0), np.float32))

    def paste(self, tiles: Iterable[Tile]) -> None:
        """Waits for the device."""
        for rows, columns, maps in tiles:
            for whole, part in zip(self, maps, strict=True):
                if (place := whole[rows, columns]).size:
                    place[:] = np.asarray(part)[0, : len(place), : place.shape[1]]


def on_its_way(rows: slice, columns: slice, maps: tuple[Array, Array]) -> Tile:
    """Copies that are asked for early do not wait for each other."""
    maps[0].copy_to_host_async()
    if maps[1].size:
        maps[1].copy_to_host_async()
    return Tile(rows, columns, maps)


def spans(start: int, stop: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
