"""The step by which a decoder learns from answers, and from the pseudo-labels they spread to."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from cosda_jax.method.augment import jitter_standardized
from cosda_jax.method.segmentation import cross_entropy, dice_loss
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.step.program import Update, jit_guarded
from cosda_jax.step.state import TrainState

LABELLED_CROPS, ANSWER_CROPS = 4, 2  # in a batch, in this order
_DICE_WEIGHT, _ANSWER_WEIGHT = 2.0, 0.25
_DROPOUT, _COLOR_JITTER = 0.2, 0.1
_ADAM = optax.scale_by_adam()


def initial_teaching_state(spec: NetworkSpec, decoder: Arrays) -> TrainState:
    """Creates, on the host, a state whose model is a copy of the decoder."""

    def create() -> TrainState:
        zero, moments = jnp.int32(0), _ADAM.init(_weights(spec, decoder))
        return TrainState(zero, zero, zero, {}, moments, {}, {}, {}, {})

    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(create))
    return dataclasses.replace(zeros, model=jax.tree.map(np.array, decoder))


@functools.cache
def jit_teaching_step(spec: NetworkSpec, mesh: Mesh) -> Any:
    """Compiles the step: (state, crops, seed, learning rate, offsets) -> (state, metrics).

    Crops are tokens, pixels and labels. An answer's crop is void but for the answered pixels.
    """
    return jit_guarded(functools.partial(_teach, spec), mesh, 2)


def teaching_loss(logits: Array, features: Array, labels: Array, offsets: Array) -> Array:
    """Adds the usual loss on the labelled crops, and cross-entropy at the answered pixels.

    The pseudo-labels favour classes by `offsets` [C]. Answers do not, so the logits are judged
    there without that favour; otherwise answers would wear thin classes away again.
    """
    dense = logits[:LABELLED_CROPS], labels[:LABELLED_CROPS]
    at_answers = cross_entropy(logits[LABELLED_CROPS:] - offsets, labels[LABELLED_CROPS:])
    return cross_entropy(*dense) + _DICE_WEIGHT * dice_loss(*dense) + _ANSWER_WEIGHT * at_answers


def _teach(
    spec: NetworkSpec,
    state: TrainState,
    crops: tuple[Array, Array, Array],
    key: Array,
    rate: Array,
    offsets: Array,
) -> Update:
    color_key, dropout_key = jax.random.split(key)
    tokens, pixels, labels = crops
    pixels = jitter_standardized(color_key, pixels, _COLOR_JITTER)
    mode = Mode(dropout=_DROPOUT, dropout_key=dropout_key)

    def loss(weights: Arrays) -> Array:
        decoder = networks.bound_head(spec, state.model | weights)
        logits, features = decoder.decode(tokens, pixels, mode)
        return teaching_loss(logits, features, labels, offsets)

    weights = _weights(spec, state.model)
    value, gradients = jax.value_and_grad(loss)(weights)
    updates, moments = _ADAM.update(gradients, state.optimizer)
    model = state.model | optax.tree.add_scale(weights, -rate, updates)
    metrics = {"loss": value, "gradient_norm": optax.tree.norm(gradients)}
    return {"model": model, "optimizer": moments}, metrics


def _weights(spec: NetworkSpec, model: Arrays) -> Arrays:
    trained = networks.trained_names(networks.Network(spec), norms=True, fixed_weight_stages=0)
    return {name: array for name, array in model.items() if name in trained}
