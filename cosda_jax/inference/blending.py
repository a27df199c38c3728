"""Blends the probabilities of overlapping windows into an image's classes, on the device.

To bound memory, the weighted sum is kept for only one row of windows, in a band
[1, C, rows, columns]. The band is a ring buffer: row r of the image lies at r modulo the band's
height. So nothing is ever shifted or cleared.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cosda_jax.inference import windows
from cosda_jax.inference.deciding import TILE_WIDTHS, Tile, Wanted, decide

_SPARE_COLUMNS = 16  # rows that lie a power of two apart would evict each other from a cache


class Band:
    """The ring buffer of blended probabilities, which one image after another reuses.

    Its width only grows, by doubling, so that it causes few compilations and whole tiles fit in it.
    """

    def __init__(
        self, classes: int, window: tuple[int, ...], device: Any, overlap: int = 0
    ) -> None:
        self.window, self.overlap, self._classes, self._device = window, overlap, classes, device
        self.rows = window[0] + 1  # resizing also reads the last row above the windows
        self.sums: Any = None

    def widen_to(self, width: int) -> None:
        """Makes room for an image of this width. Growing discards the sums."""
        columns = 1 << (max(width, self.window[1], TILE_WIDTHS[0]) - 1).bit_length()
        columns += _SPARE_COLUMNS
        if self.sums is None or self.sums.shape[3] < columns:
            self.sums = jnp.zeros((1, self._classes, self.rows, columns), device=self._device)


class _Place(NamedTuple):
    """The position and blending weights of one window along one axis."""

    start: int
    weights: np.ndarray
    shared: int  # so many of its first pixels lie in the window before it
    done: int  # no later window reaches the pixels before this one


class Blend:
    """Blends the windows of one image, and decides its classes as its rows become whole."""

    def __init__(self, band: Band, wanted: Wanted) -> None:
        self._band, self._wanted = band, wanted
        self._places = itertools.product(
            *map(_places, wanted.size, band.window, [band.overlap] * 2)
        )

    def add(self, probabilities: Array, index: int) -> list[Tile]:
        """Adds the next window, in `windows.cut`'s order, from `probabilities[index]` [C, H, W].

        Returns the tiles of the prediction that this window completes, without waiting for them.
        """
        band, (row, column), width = self._band, next(self._places), self._wanted.size[1]
        band.widen_to(width)
        # For each row of the ring, the window's row. The spare one is kept, with no weight.
        own = (np.arange(band.rows) - row.start) % band.rows
        is_kept = (own < row.shared) | (own == band.rows - 1)
        rows = _packed(own, np.pad(row.weights, (0, 1))[own], is_kept)
        columns = _packed(column.weights, np.arange(band.window[1]) < column.shared)
        band.sums = add_window(band.sums, probabilities, index, column.start, rows, columns)
        return (
            decide(band.sums, self._wanted, (row.start, row.done)) if column.done == width else []
        )


@functools.partial(jax.jit, donate_argnums=0)
def add_window(
    sums: Array, probabilities: Array, index: Array, left: Array, rows: Array, columns: Array
) -> Array:
    """Adds one window's weighted probabilities to the band, replacing rows that are out of date."""
    (own_rows, row_weights, kept_rows), (column_weights, kept_columns) = rows, columns
    window = probabilities[index].take(own_rows.astype(jnp.int32), 1, mode="clip")
    before = lax.dynamic_slice_in_dim(sums, left, window.shape[2], 3)
    before = jnp.where(kept_rows[:, None] + kept_columns > 0, before, 0)
    after = before + row_weights[:, None] * column_weights * window
    return lax.dynamic_update_slice_in_dim(sums, after, left, 3)


@functools.lru_cache(16)
def _places(length: int, window: int, overlap: int) -> list[_Place]:
    starts = windows.starts(length, window, overlap)
    weights = windows.weights(length, window, overlap)
    shared = [0, *(before + window - start for before, start in itertools.pairwise(starts))]
    return list(map(_Place, starts, weights, shared, [*starts[1:], length]))


def _packed(*vectors: np.ndarray) -> np.ndarray:
    """Stacks vectors so that they reach the device in one transfer. Indices stay exact."""
    return np.array(vectors, np.float32)
