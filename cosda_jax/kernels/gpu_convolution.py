"""Implements convolution for a GPU, in shapes that XLA hands to the right cuDNN routine.

In any other shape, a kernel's gradient becomes a convolution whose window is the whole feature map.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cosda_jax.kernels.geometry import LARGE_KERNEL, Geometry, padded, plain_convolution, unfolded

_NO_PADDING = ((0, 0), (0, 0))


def forward(geometry: Geometry, x: Array, kernel: Array) -> Array:
    """Convolve x [N, H, W, in] with a kernel [kh, kw, in, out]."""
    if _is_product(x, kernel, geometry):
        x = padded(x, geometry)
        return (x.reshape(-1, x.shape[-1]) @ kernel[0, 0]).reshape(*x.shape[:3], -1)
    if kernel.size > LARGE_KERNEL and x.dtype == jnp.float32:
        # Left to cuDNN, FCN-8s's step asked an H100 for 68 GiB.
        return unfolded(x, len(kernel), geometry) @ kernel.reshape(-1, kernel.shape[-1])
    if max(map(max, geometry.padding)) > geometry.dilation * (len(kernel) - 1):
        x = lax.optimization_barrier(padded(x, geometry))  # or XLA folds the padding back in
        return plain_convolution(x, kernel, geometry._replace(padding=_NO_PADDING))
    return plain_convolution(x, kernel, geometry)


def backward(geometry: Geometry, x: Array, kernel: Array, upstream: Array) -> tuple:
    """Return the gradients of the input and the kernel, given the output's (`upstream`)."""
    x_gradient, kernel_gradient = _gradients(geometry, x, kernel, upstream)
    if _is_product(x, kernel, geometry):
        return x_gradient, kernel_gradient
    # Or XLA would update in cuDNN's layout, and transpose the weights and moments there and back.
    return x_gradient, lax.optimization_barrier(kernel_gradient.ravel()).reshape(kernel.shape)


def _is_product(x: Array, kernel: Array, geometry: Geometry) -> bool:
    """Return whether a 1x1 convolution is better run as a matrix product.

    A product needs no transposed kernel. But cuDNN keeps float32 maps channels first, image by
    image, so a float32 batch would have to be transposed.
    """
    is_pointwise = kernel.shape[:2] == (1, 1) and geometry.stride == 1 and not geometry.depthwise
    return is_pointwise and (x.shape[0] == 1 or x.dtype != jnp.float32)


def _gradients(geometry: Geometry, x: Array, kernel: Array, upstream: Array) -> tuple:
    gradients = jax.vjp(lambda x, kernel: forward(geometry, x, kernel), x, kernel)[1](upstream)
    dilation = geometry.dilation
    pads = [pad for pair in geometry.padding for pad in pair]
    if dilation == 1 or geometry.stride > 1 or any(pad % dilation for pad in pads):
        return gradients
    x, upstream = lax.optimization_barrier((x, upstream))  # or the forward pass keeps x twice
    # Each phase of the dilation is an image of its own, on which the kernel is not dilated.
    padding = tuple((before // dilation, after // dilation) for before, after in geometry.padding)
    dense = geometry._replace(dilation=1, padding=padding)
    pullback = jax.vjp(lambda k: plain_convolution(_phases(x, dilation), k, dense), kernel)[1]
    return gradients[0], *pullback(_phases(upstream, dilation))


def _phases(x: Array, dilation: int) -> Array:
    """Split each image into dilation**2 subsampled images (space to batch)."""
    n, height, width, channels = x.shape
    x = jnp.pad(x, ((0, 0), (0, -height % dilation), (0, -width % dilation), (0, 0)))
    x = x.reshape(n, -1, dilation, x.shape[2] // dilation, dilation, channels)
    return x.transpose(0, 2, 4, 1, 3, 5).reshape(-1, x.shape[1], x.shape[3], channels)
