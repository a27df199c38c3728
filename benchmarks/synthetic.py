"""Seeded weights, batches and dictionaries for timing a step. This module does not import torch."""

import dataclasses
from typing import Any

import jax
import numpy as np

from benchmarks import shapes
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.settings import Settings
from cosda_jax.step.state import TrainState, initial_state
from cosda_jax.weights.store import Checkpoint


def random_network(spec: NetworkSpec) -> Checkpoint:
    arrays = networks.initial_arrays(networks.Network(spec), seed=0)
    return Checkpoint.of_network(spec, arrays, trained_head=True)


def random_batch(settings: Settings) -> Batch:
    rng, (spec, batch) = np.random.default_rng(0), shapes.spec_and_batch(settings)

    def filled(shape: Any) -> np.ndarray:
        high = 256 if shape.ndim == 4 else len(spec.classes)
        return rng.integers(0, high, shape.shape).astype(shape.dtype)

    return jax.tree.map(filled, batch)


def state_under_way(settings: Settings, network: Checkpoint) -> TrainState:
    """Returns a first state with full dictionaries, since empty ones cost PyTorch nothing."""

    def full(dictionary: Any) -> Any:
        entries = np.random.default_rng(0).random(dictionary.entries.shape, np.float32)
        entries /= np.linalg.norm(entries, axis=-1, keepdims=True)
        entries = entries.astype(dictionary.entries.dtype, copy=False)
        return dataclasses.replace(dictionary, entries=entries, valid=~dictionary.valid)

    state = initial_state(settings, network.spec, network.network_arrays)
    dictionaries = {layer: full(empty) for layer, empty in state.dictionaries.items()}
    return dataclasses.replace(state, dictionaries=dictionaries)
