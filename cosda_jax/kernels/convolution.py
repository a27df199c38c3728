"""Dispatches a convolution and its gradients to the CPU's or the GPU's implementation."""

import functools

import jax
from jax import Array, lax

from cosda_jax.kernels import cpu_convolution, gpu_convolution
from cosda_jax.kernels.geometry import Geometry


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(x: Array, kernel: Array, geometry: Geometry) -> Array:
    """Convolve x [N, H, W, in] with a kernel [kh, kw, in, out]."""
    return _forward(x, kernel, geometry)


# Jitted so that the many layers of one shape are traced once.
@functools.partial(jax.jit, static_argnums=2)
def _forward(x: Array, kernel: Array, geometry: Geometry) -> Array:
    return lax.platform_dependent(
        x,
        kernel,
        cpu=functools.partial(cpu_convolution.forward, geometry),
        default=functools.partial(gpu_convolution.forward, geometry),
    )


@functools.partial(jax.jit, static_argnums=0)
def _backward(geometry: Geometry, inputs: tuple[Array, Array], upstream: Array) -> tuple:
    return lax.platform_dependent(
        *inputs,
        upstream,
        cpu=functools.partial(cpu_convolution.backward, geometry),
        default=functools.partial(gpu_convolution.backward, geometry),
    )


convolve.defvjp(lambda x, kernel, geometry: (_forward(x, kernel, geometry), (x, kernel)), _backward)
