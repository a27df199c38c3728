"""Computes a 3x3 convolution by Winograd's F(4x4, 3x3), with a quarter of the multiplications."""

import jax
import jax.numpy as jnp
import numpy as np

_TILE, _WINDOW = 4, 6
# These points round less than the usual 0, 1, -1, 2, -2. The sixth is at infinity.
_POINTS = np.array([0, 1, -1, 0.5, -2])


def _evaluation(terms: int) -> np.ndarray:
    return np.vstack([_POINTS[:, None] ** np.arange(terms), np.eye(terms)[-1]])


def _in_two_dimensions(matrix: np.ndarray) -> np.ndarray:
    return np.kron(matrix, matrix).astype(np.float32)


_INPUT = _in_two_dimensions(np.linalg.inv(_evaluation(_WINDOW)).T)
_KERNEL = _in_two_dimensions(_evaluation(3))
_OUTPUT = _in_two_dimensions(_evaluation(_TILE))


def convolve(x: jax.Array, kernel: jax.Array, dilation: int) -> jax.Array:
    """Convolve with a 3x3 kernel at stride 1, padded by `dilation` so that the size is kept."""
    n, height, width, channels = x.shape
    rows, columns = _tile_counts(x, dilation)
    windows = _transform(_INPUT, _tiles(x, dilation, overlapping=True))
    products = windows @ _transform(_KERNEL, kernel.reshape(9, channels, -1))
    y = _transform(_OUTPUT.T, products).reshape(
        _TILE, _TILE, n, rows, dilation, columns, dilation, -1
    )
    y = y.transpose(2, 3, 0, 4, 5, 1, 6, 7).reshape(n, rows * _TILE * dilation, -1, y.shape[-1])
    return y[:, :height, :width]


def kernel_gradient(x: jax.Array, upstream: jax.Array, dilation: int) -> jax.Array:
    """Return the gradient of `convolve`'s kernel, given its input and its output's gradient."""
    products = jnp.einsum(
        "pti,pto->pio",
        _transform(_INPUT, _tiles(x, dilation, overlapping=True)),
        _transform(_OUTPUT, _tiles(upstream, dilation, overlapping=False)),
    )
    return _transform(_KERNEL.T, products).reshape(3, 3, *products.shape[1:])


def _transform(matrix: np.ndarray, stacked: jax.Array) -> jax.Array:
    return jnp.matmul(matrix, stacked.reshape(len(stacked), -1)).reshape(-1, *stacked.shape[1:])


def _tile_counts(x: jax.Array, dilation: int) -> tuple[int, int]:
    span = _TILE * dilation
    return -(-x.shape[1] // span), -(-x.shape[2] // span)


def _tiles(x: jax.Array, dilation: int, *, overlapping: bool) -> jax.Array:
    """Cut x into [cells of a tile, tiles, C]. Each phase of the dilation has its own tiles."""
    n, height, width, channels = x.shape
    rows, columns = (count + overlapping for count in _tile_counts(x, dilation))
    span, before = _TILE * dilation, dilation * overlapping
    after = rows * span - height - before, columns * span - width - before
    x = jnp.pad(x, ((0, 0), (before, after[0]), (before, after[1]), (0, 0)))
    x = x.reshape(n, rows, _TILE, dilation, columns, _TILE, dilation, channels)
    x = x.transpose(2, 5, 0, 1, 3, 4, 6, 7)
    if overlapping:
        x = jnp.concatenate([x[:, :, :, :-1], x[:2, :, :, 1:]], axis=0)
        x = jnp.concatenate([x[..., :-1, :, :], x[:, :2, ..., 1:, :, :]], axis=1)
    return x.reshape(x.shape[0] * x.shape[1], -1, channels)
