"""Blends the probabilities of overlapping windows into an image's classes, on the device.

To bound memory, the weighted sum is kept for only one row of windows, in a band [C, rows, columns].
The band is a ring buffer: row r of the image lies at r modulo the band's height. So nothing is ever
shifted or cleared.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cosda_jax.inference import windows
from cosda_jax.inference.fetching import Tile, deliver, on_its_way, spans
from cosda_jax.inference.probabilities import Receiver
from cosda_jax.kernels.softmax import most_likely
from cosda_jax.models.resize import centres

_TILE_PIXELS, _TILE_WIDTHS = 2**16, (256, 512, 1024)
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
        columns = 1 << (max(width, self.window[1], _TILE_WIDTHS[0]) - 1).bit_length()
        columns += _SPARE_COLUMNS
        if self.sums is None or self.sums.shape[2] < columns:
            self.sums = jnp.zeros((self._classes, self.rows, columns), device=self._device)


class _Place(NamedTuple):
    """The position and blending weights of one window along one axis."""

    start: int
    weights: np.ndarray
    shared: int  # so many of its first pixels lie in the window before it
    done: int  # no later window reaches the pixels before this one


class Blend:
    """Blends the windows of one image, and resizes the result.

    The network sees the image at `size`, and the prediction has `shape`; both are (height, width).
    A `receiver` is given every class's probabilities, one tile at a time.
    """

    def __init__(
        self,
        band: Band,
        size: tuple[int, ...],
        shape: tuple[int, ...],
        confidence: bool = False,
        receiver: Receiver | None = None,
    ) -> None:
        self._receiver = receiver
        self._band, self._size, self._shape, self._confidence = band, size, shape, confidence
        self._places = itertools.product(*map(_places, size, band.window, [band.overlap] * 2))
        self._down, self._across = map(_neighbours, size, shape)
        self._decided = 0  # rows of the prediction

    def add(self, probabilities: Array, index: int) -> list[Tile]:
        """Adds the next window, in `windows.cut`'s order, from `probabilities[index]` [C, H, W].

        Returns the tiles of the prediction that this window completes, without waiting for them.
        """
        band, (row, column) = self._band, next(self._places)
        band.widen_to(self._size[1])
        # For each row of the ring, the window's row. The spare one is kept, with no weight.
        own = (np.arange(band.rows) - row.start) % band.rows
        is_kept = (own < row.shared) | (own == band.rows - 1)
        rows = _packed(own, np.pad(row.weights, (0, 1))[own], is_kept)
        columns = _packed(column.weights, np.arange(band.window[1]) < column.shared)
        band.sums = add_window(band.sums, probabilities, index, column.start, rows, columns)
        return list(self._tiles_above(row.done)) if column.done == self._size[1] else []

    def _tiles_above(self, done: int) -> Iterator[Tile]:
        (_, seen_width), (_, output_width) = self._size, self._shape
        width = next((n for n in _TILE_WIDTHS if n >= output_width), _TILE_WIDTHS[-1])
        height, is_resized = _TILE_PIXELS // width, tuple(self._size) != tuple(self._shape)
        # A tile reads little more than its own width, so it covers less of a shrunken output.
        step = min(max(width * output_width // seen_width, 1), width)
        first, self._decided = self._decided, int(np.searchsorted(self._down[1], done))
        across = [(s, _padded(self._across[:, s], width)) for s in spans(0, output_width, step)]
        for rows in spans(first, self._decided, height):
            down = _padded(self._down[:, rows], height)
            for columns, reads in across:
                maps = decide_blended(self._band.sums, down, reads, is_resized, self._confidence)
                if self._receiver is not None:
                    tile = blended_probabilities(self._band.sums, down, reads, is_resized)
                    deliver(self._receiver, rows, columns, tile)
                yield on_its_way(rows, columns, maps)


@functools.partial(jax.jit, donate_argnums=0)
def add_window(
    sums: Array, probabilities: Array, index: Array, left: Array, rows: Array, columns: Array
) -> Array:
    """Adds one window's weighted probabilities to the band, replacing rows that are out of date."""
    (own_rows, row_weights, kept_rows), (column_weights, kept_columns) = rows, columns
    window = probabilities[index].take(own_rows.astype(jnp.int32), 1, mode="clip")
    before = lax.dynamic_slice_in_dim(sums, left, window.shape[2], 2)
    before = jnp.where(kept_rows[:, None] + kept_columns > 0, before, 0)
    after = before + row_weights[:, None] * column_weights * window
    return lax.dynamic_update_slice_in_dim(sums, after, left, 2)


@functools.partial(jax.jit, static_argnums=(3, 4))
def decide_blended(
    sums: Array, down: Array, across: Array, is_resized: bool, confidence: bool
) -> tuple[Array, Array]:
    """Computes one tile's classes, and their confidence if asked, from the band.

    `down` and `across` give the tile's rows and columns, as `_neighbours` returns them.
    """
    x = _read_tile(sums, down, across, is_resized)
    if is_resized:
        classes, _ = most_likely(jnp.moveaxis(x, 0, -1)[None])
    else:
        classes = x.argmax(0)[None].astype(jnp.uint8)  # reads the band itself, with no copy
    return classes, x.max(0)[None] if confidence else jnp.zeros((1, 0, 0))


@functools.partial(jax.jit, static_argnums=3)
def blended_probabilities(sums: Array, down: Array, across: Array, is_resized: bool) -> Array:
    """Returns the probabilities [H, W, C] that `decide_blended` takes its classes from."""
    return jnp.moveaxis(_read_tile(sums, down, across, is_resized), 0, -1).clip(0, 1)


def _read_tile(sums: Array, down: Array, across: Array, is_resized: bool) -> Array:
    _, ring, width = sums.shape
    rows, columns = down[:2].astype(jnp.int32) % ring, across[:2].astype(jnp.int32)
    if not is_resized:
        x = lax.dynamic_slice_in_dim(sums, columns[0, 0], across.shape[1], 2)
        return x.take(rows[0], 1, mode="clip")
    reach = min(across.shape[1] + 2, width)
    left = jnp.minimum(columns[0, 0], width - reach)
    x = _between(lax.dynamic_slice_in_dim(sums, left, reach, 2), 1, rows, down[2, :, None])
    return _between(x, 2, columns - left, across[2])


def _between(x: Array, axis: int, neighbours: Array, share: Array) -> Array:
    low, high = (x.take(nearby, axis, mode="clip") for nearby in neighbours)
    return low + share * (high - low)


def _places(length: int, window: int, overlap: int) -> list[_Place]:
    starts = windows.starts(length, window, overlap)
    weights = windows.weights(length, window, overlap)
    shared = [0, *(before + window - start for before, start in itertools.pairwise(starts))]
    return list(map(_Place, starts, weights, shared, [*starts[1:], length]))


def _neighbours(old: int, new: int) -> np.ndarray:
    """Returns [3, new]: the two pixels that each resized pixel reads, and the second's weight.

    The resize is bilinear, with half-pixel centres.
    """
    positions = centres(old, new)
    return _packed(np.floor(positions), np.ceil(positions), positions % 1)


def _packed(*vectors: np.ndarray) -> np.ndarray:
    """Stacks vectors so that they reach the device in one transfer. Indices stay exact."""
    return np.array(vectors, np.float32)


def _padded(neighbours: np.ndarray, length: int) -> np.ndarray:
    return neighbours.take(np.arange(length), 1, mode="clip")
