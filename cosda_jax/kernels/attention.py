"""Computes self-attention in little memory.

Scores are made for a few heads at a time, and the backward pass recomputes them, so no
token-by-token matrix is stored. On a GPU, cuDNN's fused kernel takes over if it passes a trial.
"""

import functools
import logging
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cosda_jax.kernels.precision import OLDEST_BFLOAT16_CARD, compute_capability
from cosda_jax.kernels.products import product, product_with_transpose, transposed_product
from cosda_jax.kernels.scheduling import materialized

# How many scores are made at once: what a CPU's cache holds, and 1 GiB on a GPU, for two images.
_CPU_SCORES, _GPU_SCORES = 2**21, 2**28
# cuDNN's limits: 16-bit numbers, these head sizes, and an Ampere card or a later one.
_HEAD_SIZES = range(8, 129, 8)
_TRIAL_TOKENS = 261  # odd, and of several blocks, as a ViT's are
_TOLERANCE = 0.05  # of the largest value; bfloat16's rounding stays near 0.01

_first_use = threading.Lock()
_log = logging.getLogger(__name__)


def self_attention(query: Array, key: Array, value: Array) -> Array:
    """Attend over [images, tokens, heads, channels], with cuDNN's fused kernel where it works."""
    return (attend_fused if can_fuse(query) else attend_plainly)(query, key, value)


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


def attend_fused(query: Array, key: Array, value: Array) -> Array:
    """Attend over [images, tokens, heads, channels] with cuDNN's fused kernel."""
    images, tokens = query.shape[:2]
    # JAX differentiates only even lengths, and a class token makes most of them odd.
    even = (jnp.pad(x, [(0, 0), (0, tokens % 2), (0, 0), (0, 0)]) for x in (query, key, value))
    lengths = jnp.full(images, tokens, jnp.int32)
    output = jax.nn.dot_product_attention(
        *even, key_value_seq_lengths=lengths, implementation="cudnn"
    )
    return output[:, :tokens]


def can_fuse(query: Array) -> bool:
    """Return whether cuDNN's kernel takes this query and agrees with ours on these devices.

    This is decided while a program is traced, so the program itself has no branch.
    """
    if query.dtype != jnp.bfloat16 or query.shape[-1] not in _HEAD_SIZES or not _has_card():
        return False
    with _first_use:
        return _passes_trial(query.shape[-1])


def _has_card() -> bool:
    return (compute_capability() or 0) >= OLDEST_BFLOAT16_CARD


@functools.cache
def _passes_trial(head_size: int) -> bool:
    try:
        pairs = zip(_trial(attend_fused, head_size), _trial(attend_plainly, head_size), strict=True)
        error = np.max([np.abs(ours - true).max() / np.abs(true).max() for ours, true in pairs])
        if error <= _TOLERANCE:
            return True
        reason = f"it differs by {error:.0%}"
    except Exception as failure:  # JAX, XLA and cuDNN each raise their own kinds
        reason = str(failure).strip().partition("\n")[0][:160] or type(failure).__name__
    _log.warning("Using plain attention, since cuDNN's failed a check (%s).", reason)
    return False


def _trial(attention: Callable[..., Array], head_size: int) -> list[np.ndarray]:
    """Run `attention` on two images for each device, and return its outputs and gradients.

    The output is computed twice, since cuDNN has one kernel for inference and one for training.
    """

    def both(query: Array, key: Array, value: Array, upstream: Array) -> tuple[Array, ...]:
        output, backward = jax.vjp(attention, query, key, value)
        return attention(query, key, value), output, *backward(upstream)

    devices = np.array(jax.local_devices())
    shape = 4, 2 * len(devices), _TRIAL_TOKENS, 2, head_size
    inputs = np.random.default_rng(0).standard_normal(shape)
    # Every score falls alike, so a padded key that is not masked would outweigh the rest.
    inputs[0, ..., 0], inputs[1, ..., 0] = -2, 3 * head_size**0.5
    inputs = inputs.astype(jnp.bfloat16)
    by_image = NamedSharding(Mesh(devices, "images"), PartitionSpec("images"))
    # With several hosts, JAX does not shard NumPy arguments itself.
    with jax.ensure_compile_time_eval():
        arrays = [jax.device_put(x, by_image) for x in inputs]
    # Compiled ahead, since a jitted call would only join the program that is being traced.
    program = jax.jit(both, in_shardings=by_image).lower(*arrays).compile()
    return [np.asarray(x).astype(np.float32) for x in program(*arrays)]
