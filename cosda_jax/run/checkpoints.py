"""Between the state of a run and the named arrays of a checkpoint."""

from typing import Any, TypeVar

import jax
import numpy as np

from cosda_jax.errors import CosdaError, some
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.settings import Settings
from cosda_jax.step.state import TrainState, abstract_state
from cosda_jax.weights.store import Checkpoint

_State = TypeVar("_State")


def to_checkpoint(state: Any, spec: NetworkSpec) -> Checkpoint:
    arrays = {name: np.asarray(leaf) for name, leaf in _named(jax.device_get(state)).items()}
    return Checkpoint(spec, arrays, step=int(arrays["step"]))


def from_checkpoint(checkpoint: Checkpoint, settings: Settings) -> TrainState:
    return filled(abstract_state(settings, checkpoint.spec), checkpoint)


def filled(abstract: _State, checkpoint: Checkpoint) -> _State:
    expected, stored = _named(abstract), checkpoint.arrays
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
