"""Computes a 3x3 convolution by Winograd's F(4x4, 3x3), with a quarter of the multiplications."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_TILE, _WINDOW = 4, 6
# These points round less than the usual 0, 1, -1, 2, -2. The sixth is at infinity.
_POINTS = np.array([0, 1, -1, 0.5, -2])


def _evaluation(terms: int) -> np.ndarray:
    return np.vstack([_POINTS[:, None] ** np.arange(terms), np.eye(terms)[-1]])


_INPUT, _OUTPUT = np.linalg.inv(_evaluation(_WINDOW)).T, _evaluation(_TILE)
_KERNEL = np.kron(_evaluation(3), _evaluation(3)).astype(np.float32)


def convolve(x: Array, kernel: Array, dilation: int) -> Array:
    """Convolve with a 3x3 kernel at stride 1, padded by `dilation` so that the size is kept."""
    (n, height, width, _), tiles = x.shape, _tiles(_INPUT, x, dilation)
    y = _stacked(tiles) @ _product(_KERNEL, kernel.reshape(9, *kernel.shape[2:]))
    y = _product(_OUTPUT.T, y.reshape(*tiles.shape[:-1], -1))
    # Both axes of a tile go back to their places: [N, rows, 4, dilation, columns, 4, dilation, C].
    y = _sum(_OUTPUT.T, jnp.unstack(jnp.moveaxis(y, 0, 3)), 5)
    return y.reshape(n, -1, _padded(width, dilation), y.shape[-1])[:, :height, :width]


def kernel_gradient(x: Array, upstream: Array, dilation: int) -> Array:
    """Return the gradient of `convolve`'s kernel, given its input and its output's gradient."""
    tiles = _tiles(_INPUT, x, dilation), _tiles(_OUTPUT, upstream, dilation)
    products = jnp.einsum("pti,pto->pio", *map(_stacked, tiles))
    return _product(_KERNEL.T, products).reshape(3, 3, *products.shape[1:])


def _tiles(matrix: np.ndarray, x: Array, dilation: int) -> Array:
    """Cut x into tiles as wide as `matrix`, and transform their rows and then their columns.

    Each phase of the dilation has its own tiles: [6, 6, N, rows, dilation, columns, dilation, C].
    """
    size = matrix.shape[1]
    margin = dilation * (size - _TILE) // 2

    def cells(x: Array, axis: int) -> list[Array]:
        reach = x.shape[axis] - size + 1
        return [lax.slice_in_dim(x, start, start + reach, _TILE, axis) for start in range(size)]

    pads = [(margin, margin + _padded(side, dilation) - side) for side in x.shape[1:3]]
    x = jnp.pad(x, ((0, 0), *pads, (0, 0)))
    x = x.reshape(x.shape[0], x.shape[1] // dilation, dilation, -1, dilation, x.shape[-1])
    return _sum(matrix, cells(_product(matrix, jnp.stack(cells(x, 1))), 4), 1)


def _product(matrix: np.ndarray, stacked: Array) -> Array:
    """Multiply the matrix with the first axis of an array."""
    rows = jnp.matmul(matrix.astype(np.float32), stacked.reshape(len(stacked), -1))
    return rows.reshape(-1, *stacked.shape[1:])


def _sum(matrix: np.ndarray, parts: Sequence[Array], axis: int) -> Array:
    """Return the same as `_product`, but along a new `axis`.

    This is one loop that also cuts or joins the tiles, where a product would need a copy. Were both
    of a tile's axes done so, XLA would fuse the two loops and repeat the first one's work.
    """
    weights = np.expand_dims(matrix.T.astype(np.float32), tuple(range(2, 2 + parts[0].ndim - axis)))
    terms = (own * lax.expand_dims(part, [axis]) for own, part in zip(weights, parts, strict=True))
    return functools.reduce(lax.add, terms)


def _stacked(tiles: Array) -> Array:
    return tiles.reshape(_WINDOW**2, -1, tiles.shape[-1])


def _padded(side: int, dilation: int) -> int:
    return side + -side % (_TILE * dilation)
