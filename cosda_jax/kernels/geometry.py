"""Describes a convolution of [N, H, W, C] inputs with [kh, kw, in, out] kernels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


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
