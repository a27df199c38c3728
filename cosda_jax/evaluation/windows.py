"""Cutting an image into overlapping windows, and blending their answers as they arrive."""

import itertools
from collections.abc import Iterator

import numpy as np

from cosda_jax.data.pictures.pixels import padded_to

_ROWS = 64  # of the answer at a time


def starts(length: int, window: int) -> list[int]:
    """Evenly spread from edge to edge, overlapping by at least a third."""
    steps = -(-3 * max(length - window, 0) // (2 * window))
    return [index * (length - window) // max(steps, 1) for index in range(steps + 1)]


def cut(pixels: np.ndarray, height: int, width: int) -> Iterator[np.ndarray]:
    """Row by row."""
    for top, left in itertools.product(starts(len(pixels), height), starts(pixels.shape[1], width)):
        yield padded_to(pixels[top : top + height, left : left + width], height, width)


def blended_rows(
    answers: Iterator[np.ndarray], size: tuple[int, ...], window: tuple[int, ...]
) -> Iterator[np.ndarray]:
    """Strips [rows, W, C] of the weighted mean of the windows' answers, from the top down.

    A window counts less towards its edges, so no seam shows. Only one row of windows is held.
    """
    (height, width), (tops, lefts) = size, map(starts, size, window)
    down, across = map(_weights, size, window)
    band = np.zeros(0, np.float32)
    for top, next_top, row_weights in zip(tops, [*tops[1:], height], down, strict=True):
        for left, column_weights in zip(lefts, across, strict=True):
            answer = next(answers)[:height, :width]
            if not band.size:
                band = np.zeros((len(answer), width, answer.shape[2]), np.float32)
            weights = np.outer(row_weights, column_weights)[..., None]
            band[:, left : left + window[1]] += weights * answer
        done = next_top - top
        for start in range(0, done, _ROWS):
            yield band[start : min(start + _ROWS, done)].copy()
        band[:-done] = band[done:]
        band[-done:] = 0


def resized_rows(
    strips: Iterator[np.ndarray], size: tuple[int, ...], shape: tuple[int, ...]
) -> Iterator[np.ndarray]:
    """The same strips, resized bilinearly from `size` to `shape` with half-pixel centres."""
    if tuple(size) == tuple(shape):
        yield from strips
        return
    (above, below, down), (left, right, across) = map(_neighbours, size, shape)
    held, end, done = np.zeros(0), 0, 0
    for strip in strips:
        held = np.concatenate([held[-1:], strip]) if held.size else strip
        end += len(strip)
        ready, first = int(np.searchsorted(below, end)), end - len(held)
        for start in range(done, ready, _ROWS):
            rows = slice(start, min(start + _ROWS, ready))
            upper, lower = held[above[rows] - first], held[below[rows] - first]
            mixed = upper + down[rows, None, None] * (lower - upper)
            yield mixed[:, left] + across[:, None] * (mixed[:, right] - mixed[:, left])
        done = ready


def _weights(length: int, window: int) -> list[np.ndarray]:
    """A tent for each window along one axis. At every pixel they add up to 1."""
    tent = np.minimum(np.arange(window, 0, -1), np.arange(1, window + 1))[:length].astype("f4")
    total = np.zeros(length, np.float32)
    for start in starts(length, window):
        total[start : start + window] += tent
    return [tent / total[start : start + window] for start in starts(length, window)]


def _neighbours(old: int, new: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    positions = ((np.arange(new) + 0.5) * old / new - 0.5).clip(0, old - 1)
    before = positions.astype(np.int64)
    return before, np.minimum(before + 1, old - 1), (positions - before).astype(np.float32)
