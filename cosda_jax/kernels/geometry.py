"""Describes a convolution of [N, H, W, C] inputs with [kh, kw, in, out] kernels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# Only fc6 has more weights than this. It runs as a matrix product.
LARGE_KERNEL = 2**24


class Geometry(NamedTuple):
    """The stride, dilation, padding and grouping of a convolution."""

    stride: int
    dilation: int
    # Explicit, because cuDNN's fast dilated path needs it so.
    padding: tuple[tuple[int, int], ...]
    depthwise: bool = False


def plain_convolution(x: Array, kernel: Array, geometry: Geometry) -> Array:
    """Convolve with XLA's built-in operation."""
    return lax.conv_general_dilated(
        x,
        kernel,
        window_strides=(geometry.stride,) * 2,
        padding=geometry.padding,
        rhs_dilation=(geometry.dilation,) * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[-1] if geometry.depthwise else 1,
    )


def padded(x: Array, geometry: Geometry) -> Array:
    """Add the convolution's zero padding to x [N, H, W, C]."""
    return jnp.pad(x, ((0, 0), *geometry.padding, (0, 0)))


def shifts(x: Array, axis: int, size: int, geometry: Geometry) -> list[Array]:
    """Return the slice of a padded input that each of `size` kernel positions sees on one axis."""
    reach = x.shape[axis] - (size - 1) * geometry.dilation
    starts = range(0, size * geometry.dilation, geometry.dilation)
    return [lax.slice_in_dim(x, start, start + reach, geometry.stride, axis) for start in starts]


def unfolded(x: Array, size: int, geometry: Geometry) -> Array:
    """Unfold x (im2col) to [N, h, w, size * size * C], in the order of a kernel's axes."""
    x = padded(x, geometry)
    for axis in (2, 1):
        x = jnp.concatenate(shifts(x, axis, size, geometry), axis=-1)
    return x
