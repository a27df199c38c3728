"""Optimizers and learning-rate schedules, with torch's arithmetic."""

from collections.abc import Mapping
from typing import Any

import jax
import optax
from jax import Array

from cosda_jax.models.networks import Arrays, is_head
from cosda_jax.settings import OptimizerSettings, Settings

_SECOND_BETAS = {"adam": 0.99, "adamw": 0.999, "muon": 0.999}
_MUON_SIZE = 0.3  # an update's root mean square, about as Adam's is, so that one rate suits both


def rate_factor(settings: Settings) -> optax.Schedule:
    """Returns the schedule, as a share of the base rate. The discriminator follows it too."""
    optimizer = settings.optimizer
    horizon = optimizer.decay_steps or settings.steps
    warmup = optimizer.warmup_steps
    if optimizer.schedule == "poly":
        fall = optax.polynomial_schedule(1.0, 0.0, optimizer.poly_power, horizon - warmup)
    else:
        fall = optax.exponential_decay(1.0, horizon, optimizer.step_factor, staircase=True)
    rise = optax.linear_schedule(1 / max(warmup, 1), 1.0, max(warmup - 1, 1))
    return optax.join_schedules([rise, fall], [warmup]) if warmup else fall


def network_optimizer(optimizer: OptimizerSettings) -> optax.GradientTransformation:
    """Builds the optimizer, with separate rates for the backbone, the head and biases."""

    def rate(name: str) -> float:
        part = optimizer.head_multiplier if is_head(name) else optimizer.backbone_multiplier
        kind = optimizer.bias_multiplier if name.endswith(".bias") else 1
        return optimizer.learning_rate * part * kind

    def descend(updates: Mapping[str, Array], _: object) -> Arrays:
        return {name: -rate(name) * update for name, update in updates.items()}

    # These names are part of the checkpoint format.
    decay = "decay", optax.add_decayed_weights(optimizer.weight_decay)
    moments = "moments", _moments(optimizer.name, optimizer.momentum)
    return optax.named_chain(
        *((moments, decay) if optimizer.name in ("adamw", "muon") else (decay, moments)),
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
    """Moves the arrays that have a gradient, at `factor` times their rate."""
    weights = {name: arrays[name] for name in gradients}
    updates, state = optimizer.update(gradients, state, weights)
    return arrays | optax.tree.add_scale(weights, factor, updates), state


def _moments(name: str, momentum: float) -> optax.GradientTransformation:
    if name not in _SECOND_BETAS:
        return optax.trace(momentum)
    adam = optax.scale_by_adam(momentum, _SECOND_BETAS[name])
    return _with_muon(adam, momentum) if name == "muon" else adam


def _with_muon(adam: optax.GradientTransformation, momentum: float) -> optax.GradientTransformation:
    """Moves kernels wider than 1x1 along their orthogonalised momentum (Muon, Jordan et al. 2024).

    Other weights keep Adam's update. Muon on the layer that reads a frozen encoder's tokens fits
    the source sooner, but the target worse.
    """

    def update(gradients: Any, state: Any, _: Any = None) -> tuple[Any, Any]:
        updates, state = adam.update(gradients, state)
        for name, gradient in gradients.items():
            if gradient.ndim == 4 and len(gradient) > 1:
                ahead = momentum * state.mu[name] + (1 - momentum) * gradient  # Nesterov's
                updates[name] = _orthogonalized(ahead)
        return updates, state

    return optax.GradientTransformation(adam.init, update)


def _orthogonalized(kernel: Array) -> Array:
    matrix, muon = kernel.reshape(-1, kernel.shape[-1]), optax.contrib.scale_by_muon(beta=0)
    unit: Any = muon.update(matrix, muon.init(matrix))[0]  # Adam's state holds the momentum
    return _MUON_SIZE * max(matrix.shape) ** 0.5 * unit.reshape(kernel.shape)
