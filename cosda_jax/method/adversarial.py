"""The adversarial baseline's two losses. A positive logit means "source"."""

import jax
from jax import Array


def fooling_loss(target_logits: Array) -> Array:
    """Is low where the discriminator takes target predictions for the source's (equation 14)."""
    return jax.nn.softplus(-target_logits).mean()


def discriminator_loss(source_logits: Array, target_logits: Array) -> Array:
    """Is low where the discriminator tells the two domains apart (equation 15)."""
    return (jax.nn.softplus(-source_logits).mean() + jax.nn.softplus(target_logits).mean()) / 2
