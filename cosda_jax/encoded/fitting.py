"""Fits a decoder in memory, with no logs and no checkpoints."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.sharding import Mesh

from cosda_jax import devices
from cosda_jax.step.program import seed_key
from cosda_jax.step.state import TrainState


def fit(
    program: Callable, state: TrainState, mesh: Mesh, seed: int, steps: Iterable[tuple[Any, ...]]
) -> TrainState:
    """Runs a compiled step on each of `steps`: a batch of crops, and its further arguments."""
    state, key = devices.place((state, seed_key(seed)), devices.replicated(mesh))
    for crops, *more in steps:
        state, _ = program(state, devices.place(crops, devices.batch_sharded(mesh)), key, *more)
    return jax.device_get(state)
