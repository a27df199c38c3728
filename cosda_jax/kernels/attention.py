"""Self-attention that keeps no token-by-token matrix for the gradient, and makes few at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cosda_jax.kernels.fused_attention import attend_fused, can_fuse
from cosda_jax.kernels.products import product, transposed_product

# Scores made in one turn: what a CPU's cache holds, and 1 GiB on a GPU, for two images.
_CPU_SCORES, _GPU_SCORES = 2**21, 2**28


def self_attention(query: Array, key: Array, value: Array) -> Array:
    """Of [images, tokens, heads, channels], in the best form that works on this device."""
    return (attend_fused if can_fuse(query, attend_plainly) else attend_plainly)(query, key, value)


def attend_plainly(query: Array, key: Array, value: Array) -> Array:
    return jnp.moveaxis(attend(*(jnp.moveaxis(x, 2, 0) for x in (query, key, value))), 0, 2)


@jax.custom_vjp
def attend(query: Array, key: Array, value: Array) -> Array:
    """Of [heads, images, tokens, channels]."""
    return _forward(query, key, value)[0]


def _forward(query: Array, key: Array, value: Array) -> tuple[Array, tuple]:
    query *= query.shape[-1] ** -0.5
    mixed, normalizers = _in_turns(_mix, query, key, value)
    return mixed, (query, key, value, mixed, normalizers)


def _backward(saved: tuple, upstream: Array) -> tuple:
    # Without the barrier, XLA would see that the scores were made before, and keep them.
    query, key, value = _in_turns(_gradients, *lax.optimization_barrier((*saved, upstream)))
    return query * query.shape[-1] ** -0.5, key, value


attend.defvjp(_forward, _backward)


def _mix(query: Array, key: Array, value: Array) -> tuple[Array, Array]:
    scores = product(query, key.mT)
    highest = scores.max(-1, keepdims=True)
    odds = jnp.exp(scores - highest)
    total = odds.sum(-1, keepdims=True)
    mixed = product(odds.astype(value.dtype), value) / total
    return mixed.astype(value.dtype), highest + jnp.log(total)


def _gradients(
    query: Array, key: Array, value: Array, mixed: Array, normalizers: Array, upstream: Array
) -> tuple[Array, ...]:
    weights = jnp.exp(product(query, key.mT) - normalizers)
    mean = (mixed.astype(jnp.float32) * upstream).sum(-1, keepdims=True)
    scores = (weights * (product(upstream, value.mT) - mean)).astype(query.dtype)
    gradients = (
        product(scores, key),
        transposed_product(scores, query),
        transposed_product(weights.astype(query.dtype), upstream),
    )
    return tuple(gradient.astype(query.dtype) for gradient in gradients)


@functools.partial(jax.jit, static_argnums=0)
def _in_turns(function: Callable[..., Any], *arrays: Array) -> Any:
    """A few heads at a time. Images stay together, since they may lie on different devices."""
    heads, _, tokens, _ = arrays[0].shape

    def limited(most_scores: int, *arrays: Array) -> Any:
        fitting = (n for n in range(1, heads + 1) if heads % n == 0)
        together = max((n for n in fitting if 2 * n * tokens**2 <= most_scores), default=1)
        if together == heads:
            return function(*arrays)
        turns = [x.reshape(-1, together, *x.shape[1:]) for x in arrays]
        results = lax.map(lambda turn: function(*turn), turns)
        return tuple(lax.collapse(x, 0, 2) for x in results)

    cpu, default = (functools.partial(limited, most) for most in (_CPU_SCORES, _GPU_SCORES))
    return lax.platform_dependent(*arrays, cpu=cpu, default=default)
