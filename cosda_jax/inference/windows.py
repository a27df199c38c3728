"""Cuts an image into overlapping windows, and weights them where they overlap."""

import itertools
from collections.abc import Iterator

import numpy as np

from cosda_jax.data.pictures.pixels import padded_to


def starts(length: int, window: int, overlap: int = 0) -> list[int]:
    """Spreads windows evenly along one axis, so that they overlap by at least a third.

    An `overlap` above 0 lowers that minimum to so many pixels.
    """
    thirds = min(window, 3 * overlap or window)
    steps = -(-3 * max(length - window, 0) // (3 * window - thirds))
    return [index * (length - window) // max(steps, 1) for index in range(steps + 1)]


def cut(pixels: np.ndarray, window: tuple[int, ...], overlap: int) -> Iterator[np.ndarray]:
    """Yields the windows row by row. An image smaller than a window is padded."""
    height, width = window
    tops, lefts = starts(len(pixels), height, overlap), starts(pixels.shape[1], width, overlap)
    for top, left in itertools.product(tops, lefts):
        yield padded_to(pixels[top : top + height, left : left + width], height, width)


def weights(length: int, window: int, overlap: int) -> list[np.ndarray]:
    """Returns each window's blending weights along one axis. At every pixel they add up to 1.

    A weight falls linearly towards the window's edges, so that no seam shows.
    """
    tent = np.minimum(np.arange(window, 0, -1), np.arange(1, window + 1)).astype(np.float32)
    total = np.zeros(max(length, window), np.float32)
    for start in starts(length, window, overlap):
        total[start : start + window] += tent
    return [tent / total[start : start + window] for start in starts(length, window, overlap)]
