"""Convolution of [N, H, W, C] inputs with [kh, kw, in, out] kernels.

XLA's CPU backend is several times slower than it could be at kernel gradients and at depthwise
layers, so there they become matrix products and shifted sums.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from cosda_jax.kernels import winograd

# With fewer channels, Winograd's transforms cost more than its products save.
_WINOGRAD_CHANNELS = 128
_WINOGRAD_GRADIENT_CHANNELS = 16
# Only fc6 is so large. There a matrix product beats the built-in convolution.
_LARGE_KERNEL = 2**24


class Geometry(NamedTuple):
    stride: int
    dilation: int
    # Explicit, because cuDNN's fast dilated path needs it so.
    padding: tuple[tuple[int, int], ...]
    depthwise: bool = False


def plain_convolution(x: Array, kernel: Array, geometry: Geometry) -> Array:
    return lax.conv_general_dilated(
        x,
        kernel,
        window_strides=(geometry.stride,) * 2,
        padding=geometry.padding,
        rhs_dilation=(geometry.dilation,) * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[-1] if geometry.depthwise else 1,
    )


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(x: Array, kernel: Array, geometry: Geometry) -> Array:
    return _forward(x, kernel, geometry)


# Jitted so that the many layers of one shape are traced once.
@functools.partial(jax.jit, static_argnums=2)
def _forward(x: Array, kernel: Array, geometry: Geometry) -> Array:
    def cpu(x: Array, kernel: Array) -> Array:
        dtype = _cpu_dtype(kernel)
        return _cpu_forward(x.astype(dtype), kernel.astype(dtype), geometry).astype(x.dtype)

    plain = functools.partial(plain_convolution, geometry=geometry)
    return lax.platform_dependent(x, kernel, cpu=cpu, default=plain)


@functools.partial(jax.jit, static_argnums=0)
def _backward(geometry: Geometry, inputs: tuple[Array, Array], upstream: Array) -> tuple:
    def cpu(x: Array, kernel: Array, upstream: Array) -> tuple:
        widened = (array.astype(_cpu_dtype(kernel)) for array in (x, kernel, upstream))
        gradients = _cpu_backward(geometry, *widened)
        return tuple(gradient.astype(x.dtype) for gradient in gradients)

    def plain(x: Array, kernel: Array, upstream: Array) -> tuple:
        return jax.vjp(lambda x, k: plain_convolution(x, k, geometry), x, kernel)[1](upstream)

    return lax.platform_dependent(*inputs, upstream, cpu=cpu, default=plain)


convolve.defvjp(lambda x, kernel, geometry: (_forward(x, kernel, geometry), (x, kernel)), _backward)


def _cpu_dtype(kernel: Array) -> DTypeLike:
    """Only 1x1 layers gain from bfloat16 here, and Winograd would magnify its rounding."""
    return kernel.dtype if len(kernel) == 1 else jnp.float32


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, preferred_element_type=jnp.float32)


def _cpu_forward(x: Array, kernel: Array, geometry: Geometry) -> Array:
    if geometry.depthwise:
        weights = kernel.reshape(-1, kernel.shape[-1])
        taps = _taps(x, len(kernel), geometry)
        return functools.reduce(jnp.add, (tap * weights[i] for i, tap in enumerate(taps)))
    if _suits_winograd(kernel, geometry, _WINOGRAD_CHANNELS):
        return winograd.convolve(x, kernel, geometry.dilation)
    if len(kernel) == 1 or kernel.size > _LARGE_KERNEL:
        patches = _patches(x, len(kernel), geometry)
        return _product(_rows(patches), _rows(kernel)).reshape(*patches.shape[:3], -1)
    return plain_convolution(x, kernel, geometry)


def _cpu_backward(geometry: Geometry, x: Array, kernel: Array, upstream: Array) -> tuple:
    kernel_gradient = _kernel_gradient(x, kernel, upstream, geometry)
    # Left alone, XLA computes all kernel gradients last, and keeps their inputs until then.
    upstream, kernel_gradient = lax.optimization_barrier((upstream, kernel_gradient))
    return _input_gradient(x, kernel, upstream, geometry), kernel_gradient


def _kernel_gradient(x: Array, kernel: Array, upstream: Array, geometry: Geometry) -> Array:
    if geometry.depthwise:
        # One reduction with many results reads the input once; separate sums would copy each tap.
        products = [tap * upstream for tap in _taps(x, len(kernel), geometry)]
        sums = lax.reduce(
            products,
            [jnp.float32(0)] * len(products),
            lambda left, right: [a + b for a, b in zip(left, right, strict=True)],
            (0, 1, 2),
        )
        return jnp.stack(sums).reshape(kernel.shape)
    if _suits_winograd(kernel, geometry, _WINOGRAD_GRADIENT_CHANNELS):
        if geometry.dilation > 1:
            # XLA would keep the forward pass's tiles, whose padding makes them 2.5 times the input.
            x, upstream = lax.optimization_barrier((x, upstream))
        return winograd.kernel_gradient(x, upstream, geometry.dilation)
    patches = _patches(x, len(kernel), geometry)
    return _product(_rows(patches).T, _rows(upstream)).reshape(kernel.shape)


def _input_gradient(x: Array, kernel: Array, upstream: Array, geometry: Geometry) -> Array:
    if geometry.depthwise:
        reach, stride = (len(kernel) - 1) * geometry.dilation, geometry.stride
        axes = zip(geometry.padding, x.shape[1:3], upstream.shape[1:3], strict=True)
        spread = [
            (reach - before, length + before - (outputs - 1) * stride - 1, stride - 1)
            for (before, _), length, outputs in axes
        ]
        upstream = lax.pad(upstream, 0.0, [(0, 0, 0), *spread, (0, 0, 0)])
        unpadded = geometry._replace(stride=1, padding=((0, 0), (0, 0)))
        return _cpu_forward(upstream, kernel[::-1, ::-1], unpadded)
    if _is_size_keeping_3x3(kernel, geometry):
        return _cpu_forward(upstream, kernel[::-1, ::-1].swapaxes(2, 3), geometry)
    patches = _product(_rows(upstream), _rows(kernel).T).reshape(*upstream.shape[:3], -1)
    scatter = jax.linear_transpose(lambda x: _patches(x, len(kernel), geometry), x)
    return scatter(patches.astype(x.dtype))[0]


def _is_size_keeping_3x3(kernel: Array, geometry: Geometry) -> bool:
    padding = ((geometry.dilation,) * 2,) * 2
    return len(kernel) == 3 and geometry.stride == 1 and geometry.padding == padding


def _suits_winograd(kernel: Array, geometry: Geometry, channels: int) -> bool:
    return min(kernel.shape[2:]) >= channels and _is_size_keeping_3x3(kernel, geometry)


def _shifts(x: Array, axis: int, size: int, geometry: Geometry) -> list[Array]:
    """What each of `size` kernel positions sees along one axis of a padded input."""
    reach = x.shape[axis] - (size - 1) * geometry.dilation
    starts = range(0, size * geometry.dilation, geometry.dilation)
    return [lax.slice_in_dim(x, start, start + reach, geometry.stride, axis) for start in starts]


def _padded(x: Array, geometry: Geometry) -> Array:
    return jnp.pad(x, ((0, 0), *geometry.padding, (0, 0)))


def _taps(x: Array, size: int, geometry: Geometry) -> list[Array]:
    rows = _shifts(_padded(x, geometry), 1, size, geometry)
    return [tap for row in rows for tap in _shifts(row, 2, size, geometry)]


def _patches(x: Array, size: int, geometry: Geometry) -> Array:
    """[N, h, w, size * size * C], in the order of a kernel's first three axes."""
    x = _padded(x, geometry)
    for axis in (2, 1):
        x = jnp.concatenate(_shifts(x, axis, size, geometry), axis=-1)
    return x


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])
