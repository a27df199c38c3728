"""Resampling as torch does it, which `jax.image.resize` does not offer."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def interpolate(x: Array, rows: Array, columns: Array) -> Array:
    """Sample [N, h, w, C] bilinearly at fractional positions, with zeros outside.

    Two matrix products, so the gradient needs no scatter.
    """

    def weights(positions: Array, length: int) -> Array:
        return jnp.maximum(0, 1 - jnp.abs(positions[:, None] - jnp.arange(length)))

    # Classes go first while the maps are large: 19 is a poor vector length.
    x = jnp.moveaxis(x.astype(jnp.float32), -1, 1)
    exact = lax.Precision.HIGHEST
    x = jnp.einsum("nchw,Hh->ncHw", x, weights(rows, x.shape[2]), precision=exact)
    x = jnp.einsum("ncHw,Ww->ncHW", x, weights(columns, x.shape[3]), precision=exact)
    return jnp.moveaxis(x, 1, -1)


def _aligned_positions(indices: Array, old: int, new: int | Array) -> Array:
    """Where pixels of a `new`-long axis fall on an `old`-long one whose ends they share."""
    return indices * ((old - 1) / jnp.maximum(new - 1, 1))


def upsample(x: Array, height: int, width: int) -> Array:
    """Torch's bilinear interpolation with aligned corners."""
    rows = _aligned_positions(jnp.arange(height), x.shape[1], height)
    return interpolate(x, rows, _aligned_positions(jnp.arange(width), x.shape[2], width))


def upsampled_window(x: Array, shape: Array, corner: Array, window: tuple[int, int]) -> Array:
    """A window of [h, w, C] upsampled to a traced `shape`, by gathers: it needs no gradient."""
    for axis in (0, 1):
        last = x.shape[axis] - 1
        indices = corner[axis] + jnp.arange(window[axis])
        positions = jnp.minimum(_aligned_positions(indices, last + 1, shape[axis]), last)
        below = positions.astype(jnp.int32)
        share = jnp.expand_dims(positions - below, range(1, 3 - axis))
        low, high = (x.take(nearby, axis, mode="clip") for nearby in (below, below + 1))
        x = low + share * (high - low)
    return x


def resize_nearest(labels: Array, height: int, width: int) -> Array:
    """Torch's `nearest` on [N, H, W]: floor(i * scale), in its float32 arithmetic."""

    def indices(old: int, new: int) -> np.ndarray:
        scaled = np.arange(new, dtype=np.float32) * (np.float32(old) / np.float32(new))
        return np.minimum(scaled.astype(np.int32), old - 1)

    return labels[:, indices(labels.shape[1], height)][:, :, indices(labels.shape[2], width)]
