"""Finds the size, centre and box of objects, in an image or slice by slice through a volume."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy  # which loads each part only when it is used

from cosda_jax.outputs import objects

# A table has a column for each object, and these rows: its pixels, their weight, the sums of x, y
# and z, their least values, and their greatest values negated. So parts merge by sums and minima.
_SUMS, _ROWS = 5, 11
_BAND = 2**20  # pixels that are measured at once


def sizes(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each object's pixels, and those weighted by a map's varying scale."""
    return table[0], table[1]


def places(table: np.ndarray) -> np.ndarray:
    """Returns each object's centre and the two corners of its box, as x, y and z: [3, 3, N]."""
    return np.stack([table[2:_SUMS] / table[0], table[_SUMS:8], -table[8:]])


def of_numbered(
    numbers: np.ndarray, count: int, factors: np.ndarray | None = None, first_slice: int = 0
) -> np.ndarray:
    """Measures objects that are numbered from 1 in [Z, H, W]. `factors` are a `PixelSize`'s."""
    table, (_, height, width) = _empty(count), numbers.shape
    for z, plane in enumerate(numbers, first_slice):
        for top in range(0, height, step := max(_BAND // width, 1)):
            # Runs of pixels along a row are far fewer than pixels.
            is_start = _starts(band := plane[top : top + step])
            if factors is not None:  # they are linear between their knots, so a run's middle serves
                is_start[:, np.ceil(np.linspace(0, width - 1, factors.shape[1])).astype(int)] = True
            starts = np.flatnonzero(is_start)
            owners = band.ravel()[starts]
            weights = lengths = np.diff(starts, append=band.size)[owners > 0]
            y, x = np.divmod(starts[owners > 0] + top * width, width)
            first = np.stack([x, y, np.full_like(x, z)])
            last = first + np.outer([1, 0, 0], lengths - 1)
            middle = (first + last) / 2
            if factors is not None:
                knots = (np.array(factors.shape) - 1) / np.maximum([height - 1, width - 1], 1)
                at = middle[1::-1] * knots[:, None]
                weights = lengths * scipy.ndimage.map_coordinates(
                    factors, at, order=1, mode="nearest"
                )
            runs = np.vstack([lengths, weights, middle * lengths, first, -last])
            _merge(table, runs, owners[owners > 0] - 1)
    return table


def through(masks: Iterable[np.ndarray], factors: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """Yields the tables of a volume's objects, each as soon as a slice does not continue it.

    Only two slices are held, with the objects that reach them.
    """
    unfinished, before = _empty(0), None
    for z, mask in enumerate(masks):
        numbers, count = objects.numbered(mask)
        table = of_numbered(numbers[None], count, factors, z)
        if before is not None:
            parts, old = np.hstack([unfinished, table]), unfinished.shape[1]
            pairs = np.hstack([_touching(before, numbers), _touching(numbers, before)[::-1]])
            links = scipy.sparse.coo_array(
                (np.ones(pairs.shape[1]), (pairs[0], pairs[1] + old)), (old + count, old + count)
            )
            total, owners = scipy.sparse.csgraph.connected_components(links, directed=False)
            _merge(merged := _empty(total), parts, owners)
            going_on, places_ = np.unique(owners[old:], return_inverse=True)
            yield np.delete(merged, going_on, axis=1)
            table = merged[:, going_on]
            numbers = np.append(0, places_ + 1).astype(np.int32)[numbers]
        unfinished, before = table, numbers
    yield unfinished


def _empty(count: int) -> np.ndarray:
    return np.vstack([np.zeros((_SUMS, count)), np.full((_ROWS - _SUMS, count), np.inf)])


def _merge(table: np.ndarray, parts: np.ndarray, owners: np.ndarray) -> None:
    for row in range(_ROWS):
        (np.add if row < _SUMS else np.minimum).at(table[row], owners, parts[row])


def _starts(numbers: np.ndarray) -> np.ndarray:
    is_start = np.ones(numbers.shape, bool)
    is_start[:, 1:] = numbers[:, 1:] != numbers[:, :-1]
    return is_start


def _touching(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Pairs the objects of two slices, from 0, where a run of `one` starts at one of `other`.

    Of two runs that touch, the one that starts later has the other above its start or just left.
    """
    y, x = np.nonzero(_starts(one) & (one > 0))
    padded = np.pad(other, 1)
    beside = [padded[y + down, x + across] for down in range(3) for across in range(2)]
    pairs = np.stack([np.tile(one[y, x], len(beside)), np.concatenate(beside)])
    return pairs[:, pairs[1] > 0] - 1
