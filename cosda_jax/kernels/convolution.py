"""Dispatches a convolution and its gradients to the CPU's or the GPU's implementation."""

import functools

import jax
from jax import Array, lax

from cosda_jax.kernels import cpu_convolution, gpu_convolution
from cosda_jax.kernels.geometry import Geometry

_PLATFORMS = cpu_convolution, gpu_convolution


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(x: Array, kernel: Array, geometry: Geometry) -> Array:
    """Convolve x [N, H, W, in] with a kernel [kh, kw, in, out]."""
    return _forward(x, kernel, geometry)


# Jitted so that the many layers of one shape are traced once.
@functools.partial(jax.jit, static_argnums=2)
def _forward(x: Array, kernel: Array, geometry: Geometry) -> Array:
    cpu, default = (functools.partial(own.forward, geometry) for own in _PLATFORMS)
    return lax.platform_dependent(x, kernel, cpu=cpu, default=default)


@functools.partial(jax.jit, static_argnums=0)
def _backward(geometry: Geometry, inputs: tuple[Array, Array], upstream: Array) -> tuple:
    cpu, default = (functools.partial(own.backward, geometry) for own in _PLATFORMS)
    return lax.platform_dependent(*inputs, upstream, cpu=cpu, default=default)


convolve.defvjp(lambda x, kernel, geometry: (_forward(x, kernel, geometry), (x, kernel)), _backward)
