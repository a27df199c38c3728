"""Resizes feature maps exactly as torch does, which `jax.image.resize` does not."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cosda_jax.kernels.resampling import resample


def interpolate(x: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """Sample [N, h, w, C] bilinearly at fractional positions, with zeros outside."""

    def weights(positions: np.ndarray, length: int) -> np.ndarray:
        distances = positions.astype(np.float32)[:, None] - np.arange(length, dtype=np.float32)
        return np.maximum(0, 1 - np.abs(distances))

    return resample(x, weights(rows, x.shape[1]), weights(columns, x.shape[2]))


def upsample(x: Array, height: int, width: int) -> Array:
    """Resize [N, h, w, C] bilinearly, as torch does in float32 with align_corners=True."""
    return interpolate(x, corners(x.shape[1], height), corners(x.shape[2], width))


def corners(old: int, new: int) -> np.ndarray:
    """Return the position of each new pixel in the old ones, if the outer pixels coincide."""
    return np.arange(new, dtype=np.float32) * np.float32((old - 1) / max(new - 1, 1))


def resize_centred(x: Array, height: int, width: int) -> Array:
    """Resize [N, h, w, C] bilinearly, as torch does with align_corners=False."""
    return interpolate(x, centres(x.shape[1], height), centres(x.shape[2], width))


def centres(old: int, new: int) -> np.ndarray:
    """Return the position of each new pixel's centre, in the old pixels' coordinates."""
    return ((np.arange(new) + 0.5) * (old / new) - 0.5).clip(0, old - 1)


# The upsampling that suits each value of `Backbone.cells`.
UPSAMPLERS = {"aligned": upsample, "centred": resize_centred}


def doubled(x: Array, height: int, width: int) -> Array:
    """Undo a stride of 2: each cell stays, and the mean of two neighbours goes between them."""
    for axis, length in ((1, height), (2, width)):
        following = [lax.slice_in_dim(x, start, None, axis=axis) for start in (1, -1)]
        pairs = jnp.stack([x, (x + jnp.concatenate(following, axis)) / 2], axis + 1)
        x = lax.slice_in_dim(lax.collapse(pairs, axis, axis + 2), 0, length, axis=axis)
    return x


def repeated(x: Array, height: int, width: int) -> Array:
    """Undo a stride of 2 by repeating each cell, as torch's `nearest` does at twice the size."""
    n, rows, columns, channels = x.shape
    cells = jnp.broadcast_to(x[:, :, None, :, None], (n, rows, 2, columns, 2, channels))
    return cells.reshape(n, 2 * rows, 2 * columns, channels)[:, :height, :width]


def bicubic_matrix(old: int, new: int, offset: float, antialias: bool) -> np.ndarray:
    """Return the matrix [new, old] of torch's bicubic resize by the factor (new + offset) / old."""

    def cubic(distances: np.ndarray, a: float) -> np.ndarray:
        d = np.abs(distances)
        near, far = ((a + 2) * d - (a + 3)) * d * d + 1, a * (((d - 5) * d + 8) * d - 4)
        return np.where(d < 1, near, far * (d < 2))

    step = old / (new + offset)
    centres = (np.arange(new)[:, None] + 0.5) * step - 0.5
    if antialias:
        weights = cubic((np.arange(old) - centres) / max(step, 1), -0.5)
        return (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    taps = np.arange(-2, old + 2)  # those beyond the edges repeat them
    return (cubic(taps - centres, -0.75) @ np.eye(old)[taps.clip(0, old - 1)]).astype(np.float32)


def resize_nearest(labels: Array, height: int, width: int) -> Array:
    """Resize labels [N, H, W] as torch's `nearest` does: by floor(i * scale), in float32."""

    def indices(old: int, new: int) -> np.ndarray:
        scaled = np.arange(new, dtype=np.float32) * (np.float32(old) / np.float32(new))
        return np.minimum(scaled.astype(np.int32), old - 1)

    rows, columns = indices(labels.shape[1], height), indices(labels.shape[2], width)
    return jnp.take(jnp.take(labels, rows, 1, mode="clip"), columns, 2, mode="clip")
