"""Wraps cuDNN's fused attention, and checks it against plain attention before its first use."""

import functools
import logging
import threading
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cosda_jax.kernels.precision import OLDEST_BFLOAT16_CARD, compute_capability

Attention = Callable[[Array, Array, Array], Array]

# cuDNN's limits: 16-bit numbers, these head sizes, and an Ampere card or a later one.
_HEAD_SIZES = range(8, 129, 8)
_TRIAL_TOKENS = 261  # odd, and of several blocks, as a ViT's are
_TOLERANCE = 0.05  # of the largest value; bfloat16's rounding stays near 0.01

_first_use = threading.Lock()
_log = logging.getLogger(__name__)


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


def can_fuse(query: Array, plain: Attention) -> bool:
    """Return whether cuDNN's kernel takes this query and agrees with `plain` on these devices.

    This is decided while a program is traced, so the program itself has no branch.
    """
    if query.dtype != jnp.bfloat16 or query.shape[-1] not in _HEAD_SIZES or not _has_card():
        return False
    with _first_use:
        return _passes_trial(plain, query.shape[-1])


def _has_card() -> bool:
    return (compute_capability() or 0) >= OLDEST_BFLOAT16_CARD


@functools.cache
def _passes_trial(plain: Attention, head_size: int) -> bool:
    try:
        pairs = zip(_trial(attend_fused, head_size), _trial(plain, head_size), strict=True)
        error = np.max([np.abs(ours - true).max() / np.abs(true).max() for ours, true in pairs])
        if error <= _TOLERANCE:
            return True
        reason = f"it differs by {error:.0%}"
    except Exception as failure:  # JAX, XLA and cuDNN each raise their own kinds
        reason = str(failure).strip().partition("\n")[0][:160] or type(failure).__name__
    _log.warning("Using plain attention, since cuDNN's failed a check (%s).", reason)
    return False


def _trial(attention: Attention, head_size: int) -> list[np.ndarray]:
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
