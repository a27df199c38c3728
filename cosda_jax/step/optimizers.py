"""Optimizers and learning-rate schedules, with torch's arithmetic."""

from collections.abc import Mapping

import jax
import optax
from jax import Array

from cosda_jax.models.networks import Arrays, is_head
from cosda_jax.settings import OptimizerSettings, Settings

_ADAM_SECOND_BETA = 0.99


def rate_factor(settings: Settings) -> optax.Schedule:
    """The share of the base rate at each step, for the network and the discriminator alike."""
    optimizer = settings.optimizer
    horizon = optimizer.decay_steps or settings.steps
    if optimizer.schedule == "poly":
        return optax.polynomial_schedule(1.0, 0.0, optimizer.poly_power, horizon)
    return optax.exponential_decay(1.0, horizon, optimizer.step_factor, staircase=True)


def network_optimizer(optimizer: OptimizerSettings) -> optax.GradientTransformation:
    def rate(name: str) -> float:
        part = optimizer.head_multiplier if is_head(name) else optimizer.backbone_multiplier
        kind = optimizer.bias_multiplier if name.endswith(".bias") else 1
        return optimizer.learning_rate * part * kind

    def descend(updates: Mapping[str, Array], _: object) -> Arrays:
        return {name: -rate(name) * update for name, update in updates.items()}

    # These names are part of the checkpoint format.
    return optax.named_chain(
        ("decay", optax.add_decayed_weights(optimizer.weight_decay)),
        ("moments", _moments(optimizer.name, optimizer.momentum)),
        ("rates", optax.stateless(descend)),  # type: ignore[arg-type]
    )


def discriminator_optimizer(learning_rate: float) -> optax.GradientTransformation:
    return optax.named_chain(
        ("moments", _moments("adam", 0.9)), ("rates", optax.scale(-learning_rate))
    )


def update(
    optimizer: optax.GradientTransformation,
    state: optax.OptState,
    arrays: Arrays,
    gradients: Arrays,
    factor: jax.typing.ArrayLike,
) -> tuple[Arrays, optax.OptState]:
    """Move the arrays that have a gradient, at `factor` times their rate."""
    weights = {name: arrays[name] for name in gradients}
    updates, state = optimizer.update(gradients, state, weights)
    return arrays | optax.tree.add_scale(weights, factor, updates), state


def _moments(name: str, momentum: float) -> optax.GradientTransformation:
    if name == "adam":
        return optax.scale_by_adam(momentum, _ADAM_SECOND_BETA)
    return optax.trace(momentum)
