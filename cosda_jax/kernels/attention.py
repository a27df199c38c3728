"""Computes self-attention in little memory.

Scores are made for a few heads at a time, and the backward pass recomputes them, so no
token-by-token matrix is stored.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cosda_jax.kernels.fused_attention import attend_fused, can_fuse
from cosda_jax.kernels.products import product, product_with_transpose, transposed_product
from cosda_jax.kernels.scheduling import materialized

# How many scores are made at once: what a CPU's cache holds, and 1 GiB on a GPU, for two images.
_CPU_SCORES, _GPU_SCORES = 2**21, 2**28


def self_attention(query: Array, key: Array, value: Array) -> Array:
    """Attend over [images, tokens, heads, channels], with cuDNN's fused kernel where it works."""
    return (attend_fused if can_fuse(query, attend_plainly) else attend_plainly)(query, key, value)


def attend_plainly(query: Array, key: Array, value: Array) -> Array:
    """Attend over [images, tokens, heads, channels] with ordinary XLA operations."""
    return jnp.moveaxis(attend(*(jnp.moveaxis(x, 2, 0) for x in (query, key, value))), 0, 2)


@jax.custom_vjp
def attend(query: Array, key: Array, value: Array) -> Array:
    """Compute scaled dot-product attention on [heads, images, tokens, channels]."""
    return _forward(query, key, value)[0]


def _forward(query: Array, key: Array, value: Array) -> tuple[Array, tuple]:
    query *= query.shape[-1] ** -0.5
    output, normalizers = _in_head_groups(_output, query, key, value)
    return output, (query, key, value, output, normalizers)


def _backward(saved: tuple, upstream: Array) -> tuple:
    # Without the barrier, XLA would see that the scores were made before, and keep them.
    query, key, value = _in_head_groups(_gradients, *lax.optimization_barrier((*saved, upstream)))
    return query * query.shape[-1] ** -0.5, key, value


attend.defvjp(_forward, _backward)


def _output(query: Array, key: Array, value: Array) -> tuple[Array, Array]:
    """Return the attention's output, and each query's log-sum-exp for the backward pass."""
    scores = product_with_transpose(query, key)
    highest = scores.max(-1, keepdims=True)
    exponentials = jnp.exp(scores - highest).astype(value.dtype)
    if value.dtype == jnp.bfloat16:  # or a CPU computes them twice, for the sum and the product
        exponentials = materialized(exponentials)
    total = exponentials.sum(-1, jnp.float32, keepdims=True)
    output = product(exponentials, value) / total
    return output.astype(value.dtype), highest + jnp.log(total)


def _gradients(
    query: Array, key: Array, value: Array, output: Array, normalizers: Array, upstream: Array
) -> tuple[Array, ...]:
    weights = jnp.exp(product(query, key.mT) - normalizers)
    mean = (output.astype(jnp.float32) * upstream).sum(-1, keepdims=True)
    scores = (weights * (product(upstream, value.mT) - mean)).astype(query.dtype)
    gradients = (
        product(scores, key),
        transposed_product(scores, query),
        transposed_product(weights.astype(query.dtype), upstream),
    )
    return tuple(gradient.astype(query.dtype) for gradient in gradients)


@functools.partial(jax.jit, static_argnums=0)
def _in_head_groups(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply `function` to a few heads at a time.

    The images of a batch stay together, since they may lie on different devices.
    """
    heads, _, tokens, _ = arrays[0].shape

    def limited(most_scores: int, *arrays: Array) -> Any:
        fitting = (n for n in range(1, heads + 1) if heads % n == 0)
        together = max((n for n in fitting if 2 * n * tokens**2 <= most_scores), default=1)
        if together == heads:
            return function(*arrays)
        groups = [x.reshape(-1, together, *x.shape[1:]) for x in arrays]
        results = lax.map(lambda group: function(*group), groups)
        return tuple(lax.collapse(x, 0, 2) for x in results)

    cpu, default = (functools.partial(limited, most) for most in (_CPU_SCORES, _GPU_SCORES))
    return lax.platform_dependent(*arrays, cpu=cpu, default=default)
