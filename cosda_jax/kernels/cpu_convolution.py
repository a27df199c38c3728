"""Implements convolution for a CPU.

XLA's CPU backend is several times slower than it could be at kernel gradients and at depthwise
layers, so here they become matrix products and shifted sums.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from cosda_jax.kernels import winograd
from cosda_jax.kernels.geometry import (
    LARGE_KERNEL,
    Geometry,
    padded,
    plain_convolution,
    shifts,
    unfolded,
)
from cosda_jax.kernels.products import product, transposed_product

# With fewer channels, Winograd's transforms cost more than its products save.
_WINOGRAD_CHANNELS = 64
_WINOGRAD_GRADIENT_CHANNELS = 16


def forward(geometry: Geometry, x: Array, kernel: Array) -> Array:
    """Convolve x [N, H, W, in] with a kernel [kh, kw, in, out]."""
    dtype = _dtype(kernel, geometry)
    return _convolve(x.astype(dtype), kernel.astype(dtype), geometry).astype(x.dtype)


def _dtype(kernel: Array, geometry: Geometry) -> DTypeLike:
    """Choose the type to compute in. Depthwise layers gain nothing from bfloat16."""
    return jnp.float32 if geometry.depthwise else kernel.dtype


def _convolve(x: Array, kernel: Array, geometry: Geometry) -> Array:
    if geometry.depthwise:
        weights = kernel.reshape(-1, kernel.shape[-1])
        taps = _taps(x, len(kernel), geometry)
        return functools.reduce(jnp.add, (tap * weights[i] for i, tap in enumerate(taps)))
    if _suits_winograd(kernel, geometry, _WINOGRAD_CHANNELS):
        return winograd.convolve(x, kernel, geometry.dilation)
    if len(kernel) == 1 or kernel.size > LARGE_KERNEL or kernel.dtype != jnp.float32:
        patches = unfolded(x, len(kernel), geometry)
        return product(_rows(patches), _rows(kernel)).reshape(*patches.shape[:3], -1)
    return plain_convolution(x, kernel, geometry)


def backward(geometry: Geometry, *arrays: Array) -> tuple:
    """Return the gradients of the input and the kernel, given those two and the output's."""
    x, kernel, upstream = (array.astype(_dtype(arrays[1], geometry)) for array in arrays)
    upstream = lax.optimization_barrier(upstream)  # or each gradient would compute it anew
    kernel_gradient = _kernel_gradient(x, kernel, upstream, geometry)
    # Left alone, XLA computes all kernel gradients last, and keeps their inputs until then.
    upstream, kernel_gradient = lax.optimization_barrier((upstream, kernel_gradient))
    gradients = _input_gradient(x, kernel, upstream, geometry), kernel_gradient
    return tuple(gradient.astype(arrays[0].dtype) for gradient in gradients)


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
    patches = unfolded(x, len(kernel), geometry)
    return transposed_product(_rows(patches), _rows(upstream)).reshape(kernel.shape)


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
        return _convolve(upstream, kernel[::-1, ::-1], unpadded)
    if _is_size_keeping_3x3(kernel, geometry):
        return _convolve(upstream, kernel[::-1, ::-1].swapaxes(2, 3), geometry)
    patches = product(_rows(upstream), _rows(kernel).T).reshape(*upstream.shape[:3], -1)
    scatter = jax.linear_transpose(lambda x: unfolded(x, len(kernel), geometry), x)
    return scatter(patches.astype(x.dtype))[0]


def _is_size_keeping_3x3(kernel: Array, geometry: Geometry) -> bool:
    padding = ((geometry.dilation,) * 2,) * 2
    return len(kernel) == 3 and geometry.stride == 1 and geometry.padding == padding


def _suits_winograd(kernel: Array, geometry: Geometry, channels: int) -> bool:
    """Winograd's method needs float32, since it would magnify the rounding of bfloat16."""
    return (
        kernel.dtype == jnp.float32
        and min(kernel.shape[2:]) >= channels
        and _is_size_keeping_3x3(kernel, geometry)
    )


def _taps(x: Array, size: int, geometry: Geometry) -> list[Array]:
    """Return the shifted input that each kernel position multiplies, row by row."""
    rows = shifts(padded(x, geometry), 1, size, geometry)
    return [tap for row in rows for tap in shifts(row, 2, size, geometry)]


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])
