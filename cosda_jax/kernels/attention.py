"""Self-attention that keeps no token-by-token matrix for the gradient."""

import jax
import jax.numpy as jnp
from jax import Array


def plain_attention(query: Array, key: Array, value: Array) -> Array:
    """Of [groups, tokens, channels], where a group is one head of one image."""
    scores = jnp.einsum("gqc,gkc->gqk", query, key, preferred_element_type=jnp.float32)
    weights = jax.nn.softmax(scores * query.shape[-1] ** -0.5)
    return weights.astype(value.dtype) @ value


attend = jax.checkpoint(plain_attention)
