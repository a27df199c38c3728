"""The adversarial baseline's two losses. A positive logit means "source"."""

import jax
from jax import Array


def fooling_loss(target_logits: Array) -> Array:
    return jax.nn.softplus(-target_logits).mean()


def discriminator_loss(source_logits: Array, target_logits: Array) -> Array:
    return (jax.nn.softplus(-source_logits).mean() + jax.nn.softplus(target_logits).mean()) / 2
