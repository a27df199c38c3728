"""Converts between a training state and the named arrays of a checkpoint."""

from typing import Any

import jax
import numpy as np

from cosda_jax.errors import CosdaError, some
from cosda_jax.migrations import checkpoints as migrate
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.step.state import TrainState
from cosda_jax.weights.store import Checkpoint


def to_checkpoint(state: Any, spec: NetworkSpec) -> Checkpoint:
    """Copies a state to the host, with each array named by its path in the state."""
    arrays = {name: np.asarray(leaf) for name, leaf in _named(jax.device_get(state)).items()}
    return Checkpoint(spec, arrays, step=int(arrays["step"]))


def filled(abstract: TrainState, checkpoint: Checkpoint) -> TrainState:
    """Fills a state of the right shapes with a checkpoint's arrays."""
    expected, stored = _named(abstract), migrate.state(checkpoint.arrays, np.zeros((), np.int32))
    if unfit := [n for n, x in expected.items() if n not in stored or stored[n].shape != x.shape]:
        raise CosdaError(
            f"The checkpoint does not fit this config at {some(unfit, 3)}. Use the config it was "
            "trained with, or pass it as --init to a run in another work directory."
        )
    return jax.tree.unflatten(jax.tree.structure(abstract), [stored[name] for name in expected])


def _named(state: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
