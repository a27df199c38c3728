"""Resizes a network's outputs on the device, and decides each pixel's class there.

It works in tiles of a few fixed shapes, to keep compilations few and memory bounded.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cosda_jax.inference.probabilities import Receiver
from cosda_jax.kernels.softmax import most_likely
from cosda_jax.models.resize import centres, corners

TILE_WIDTHS, _LOGITS_WIDTHS = (256, 512, 1024), (512,)
# Of all the images of one call. A CPU's fit in its cache, and an accelerator needs few calls.
_CPU_PIXELS, _ACCELERATOR_PIXELS = 2**17, 2**21


class Wanted(NamedTuple):
    """What to make of an image's outputs. Sizes are heights and widths."""

    # The outputs are the probabilities of an image of this size, and any padding. If it is empty,
    # they are logits whose corners lie on the image's.
    size: tuple[int, ...]
    shape: tuple[int, ...]  # of the prediction
    confidence: bool = False
    receiver: Receiver | None = None  # is given every class's probabilities, one tile at a time


class Tile(NamedTuple):
    """A rectangle of a prediction that is still on the device."""

    rows: slice
    columns: slice
    maps: tuple[Array, Array]  # as a prediction's, but [N, H, W] and padded at the end
    image: int = 0  # its index in those maps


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
        for rows, columns, maps, image in tiles:
            for whole, part in zip(self, maps, strict=True):
                if (place := whole[rows, columns]).size:
                    place[:] = np.asarray(part)[image, : len(place), : place.shape[1]]


def decide(planes: Array, wanted: Wanted, fresh: tuple[int, ...] = ()) -> list[Tile]:
    """Starts deciding the classes of outputs [N, C, H, W], and returns the tiles without waiting.

    If `fresh` is given, only the rows from its first to its second number have become ready, and
    `planes` is a ring buffer.
    """
    size, shape, are_logits = wanted.size or planes.shape[2:], wanted.shape, not wanted.size
    down, across = (_neighbours(*sides, are_logits) for sides in zip(size, shape, strict=True))
    widths = _LOGITS_WIDTHS if are_logits else TILE_WIDTHS
    width = next((own for own in widths if own >= shape[1]), widths[-1])
    pixels = _CPU_PIXELS if jax.default_backend() == "cpu" else _ACCELERATOR_PIXELS
    height = min(pixels // (len(planes) * width), width)
    # Copying is faster than resizing, but cannot read a tile that reaches beyond the planes.
    is_copy = size == shape and (shape[1] - 1) // width < max(planes.shape[3] // width, 1)
    # A tile reads little more than its own width, so it covers less of a shrunken output.
    step = min(max(width * shape[1] // size[1], 1), width)
    top, bottom = np.searchsorted(down[1], fresh or (0, size[0]))
    tiles = []
    for rows in _spans(top, bottom, height):
        for columns in _spans(0, shape[1], step):
            place = _padded(down[:, rows], height), _padded(across[:, columns], width)
            if wanted.receiver is not None:  # at once, so that such large tiles never pile up
                tile = np.asarray(tile_probabilities(planes, *place, is_copy, are_logits))
                tile = tile[0, : rows.stop - rows.start, : columns.stop - columns.start]
                wanted.receiver[rows, columns] = tile
            maps = tile_classes(planes, *place, is_copy, are_logits, wanted.confidence)
            for part in maps[: 1 + wanted.confidence]:
                part.copy_to_host_async()  # so that copies do not wait for each other
            tiles.append(Tile(rows, columns, maps))
    return tiles


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def tile_classes(
    planes: Array, down: Array, across: Array, is_copy: bool, are_logits: bool, confidence: bool
) -> tuple[Array, Array]:
    """Computes one tile's classes, and their confidence if asked.

    `down` and `across` give the tile's rows and columns, as `_neighbours` returns them.
    """
    x = _read_tile(planes, down, across, is_copy)
    classes, share = most_likely(x)
    if not confidence:
        return classes, jnp.zeros((len(x), 0, 0))
    return classes, share if are_logits else x.max(-1)


@functools.partial(jax.jit, static_argnums=(3, 4))
def tile_probabilities(
    planes: Array, down: Array, across: Array, is_copy: bool, are_logits: bool
) -> Array:
    """Returns the probabilities [N, H, W, C] that `tile_classes` takes its classes from."""
    x = _read_tile(planes, down, across, is_copy)
    return jax.nn.softmax(x) if are_logits else x.clip(0, 1)


def _read_tile(planes: Array, down: Array, across: Array, is_copy: bool) -> Array:
    ring, width = planes.shape[2:]
    rows, columns = down[:2].astype(jnp.int32) % ring, across[:2].astype(jnp.int32)
    reach = min(across.shape[1] + (0 if is_copy else 2), width)
    left = jnp.minimum(columns[0, 0], width - reach)
    x = lax.dynamic_slice_in_dim(planes, left, reach, 3)
    if is_copy:
        x = x.take(rows[0], 2, mode="clip")
    else:
        x = _between(_between(x, 2, rows, down[2, :, None]), 3, columns - left, across[2])
    return jnp.moveaxis(x, 1, -1)


def _between(x: Array, axis: int, neighbours: Array, share: Array) -> Array:
    low, high = (x.take(nearby, axis, mode="clip") for nearby in neighbours)
    return low + share * (high - low)


@functools.lru_cache(16)
def _neighbours(old: int, new: int, is_aligned: bool) -> np.ndarray:
    """Returns [3, new]: the two pixels that each resized pixel reads, and the second's weight.

    They are one array, so that they reach the device in one transfer. Indices stay exact.
    """
    positions = corners(old, new).clip(0, old - 1) if is_aligned else centres(old, new)
    return np.array([np.floor(positions), np.ceil(positions), positions % 1], np.float32)


def _padded(neighbours: np.ndarray, length: int) -> np.ndarray:
    return neighbours.take(np.arange(length), 1, mode="clip")


def _spans(start: int, stop: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
