"""Resamples feature maps linearly, by a fixed [new, old] matrix for each axis.

A CPU multiplies by the matrices. A GPU gathers the few cells (taps) that each output reads, which
needs no change of layout and, since the gradient is a gather too, no scatter.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def resample(x: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """Resample x [N, h, w, C] to float32 [N, H, W, C], by `rows` [H, h] and `columns` [W, w]."""
    cpu, default = (
        functools.partial(f, rows=rows, columns=columns) for f in (by_products, by_taps)
    )
    return lax.platform_dependent(x.astype(jnp.float32), cpu=cpu, default=default)


def by_products(x: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    # Channels go first while the maps are large: 19 classes are a poor vector length.
    x = jnp.einsum("nchw,Hh->ncHw", jnp.moveaxis(x, -1, 1), rows)
    return jnp.moveaxis(jnp.einsum("ncHw,Ww->ncHW", x, columns), 1, -1)


def by_taps(x: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    @jax.custom_vjp
    def forward(x: Array) -> Array:
        return _along(_along(x, rows, 1), columns, 2)

    def backward(_: None, upstream: Array) -> tuple[Array]:
        return (_along(_along(upstream, columns.T, 2), rows.T, 1),)

    forward.defvjp(lambda x: (forward(x), None), backward)
    return forward(x)


def _along(x: Array, matrix: np.ndarray, axis: int) -> Array:
    is_read = matrix != 0
    taps = np.argsort(~is_read, axis=1, kind="stable")[:, : max(is_read.sum(1).max(), 1)]
    weights = np.take_along_axis(matrix, taps, 1).reshape(*taps.shape, *[1] * (3 - axis))
    return (x.take(taps.astype(np.int32), axis, mode="clip") * weights).sum(axis + 1)
