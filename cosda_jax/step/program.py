"""Compiles any recipe's update into a training step that skips non-finite updates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh

from cosda_jax import devices
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.models.networks import Arrays
from cosda_jax.step.state import TrainState

# The new values of the state's fields, by name, and the step's metrics.
Update = tuple[dict[str, Any], Arrays]


def jit_guarded(update: Callable[..., Update], mesh: Mesh, more_arguments: int = 0) -> Any:
    """Turns `update(state, batch, key)` into `step(state, batch, seed) -> (state, metrics)`.

    The key follows from the seed and the step's number, and the state is donated. If a metric or a
    running variance is not finite, the step is counted but changes no weights, so an update should
    report its loss and its gradient's norm. Further arguments are passed on to `update`.
    """

    def step(state: TrainState, batch: Any, seed: Array, *more: Any) -> tuple[TrainState, Arrays]:
        key = jax.random.fold_in(jax.random.wrap_key_data(seed), state.step)
        new, metrics = update(state, batch, key, *more)
        # Undoing a write would copy the dictionary, which refuses non-finite features by itself.
        dictionaries = new.pop("dictionaries", state.dictionaries)
        arrays = (*new.get("model", {}).items(), *new.get("teacher", {}).items())
        is_sound = all_finite((metrics, [x for name, x in arrays if name.endswith("running_var")]))
        return dataclasses.replace(
            state,
            **optax.tree.where(is_sound, new, {field: getattr(state, field) for field in new}),
            dictionaries=dictionaries,
            step=state.step + 1,
            skipped_steps=state.skipped_steps + ~is_sound,
            skipped_in_a_row=jnp.where(is_sound, 0, state.skipped_in_a_row + 1),
        ), metrics

    whole = devices.replicated(mesh)
    return jax.jit(
        step,
        donate_argnums=0,
        in_shardings=(whole, devices.batch_sharded(mesh), *[whole] * (1 + more_arguments)),
        out_shardings=whole,
        compiler_options=compiler_options(mesh.devices.flat[0].platform),
    )


def seed_key(seed: int) -> Any:
    """Returns the seed as an argument of the step, so that all seeds share one compilation."""
    return jax.device_get(jax.random.key_data(jax.random.key(seed)))


def all_finite(tree: Any) -> Array:
    return jnp.isfinite(jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(tree)])).all()
