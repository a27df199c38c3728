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


def resize_centred(x: Array, height: int, width: int) -> Array:
    """Torch's bilinear interpolation with half-pixel centres."""

    def positions(old: int, new: int) -> Array:
        return ((jnp.arange(new) + 0.5) * (old / new) - 0.5).clip(0, old - 1)

    return interpolate(x, positions(x.shape[1], height), positions(x.shape[2], width))


# For maps whose cells lie in each of the backbones' ways.
UPSAMPLERS = {"aligned": upsample, "centred": resize_centred}


def doubled(x: Array, height: int, width: int) -> Array:
    """Undo a stride of 2: each cell stays, and the mean of two neighbours goes between them."""
    for axis, length in ((1, height), (2, width)):
        following = [lax.slice_in_dim(x, start, None, axis=axis) for start in (1, -1)]
        pairs = jnp.stack([x, (x + jnp.concatenate(following, axis)) / 2], axis + 1)
        x = lax.slice_in_dim(lax.collapse(pairs, axis, axis + 2), 0, length, axis=axis)
    return x


def bicubic_matrix(old: int, new: int, offset: float, antialias: bool) -> np.ndarray:
    """[new, old], as torch's bicubic resize by the factor (new + offset) / old."""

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
