"""The network that a step trains, which adds up the gradients of one pass after another."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import optax
from jax import Array, lax

from cosda_jax.kernels.precision import usable_dtype
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.spec import Mode, NetworkSpec, Output
from cosda_jax.settings import Settings
from cosda_jax.step.state import trained_part


class Term(NamedTuple):
    """A value to log, which counts towards the loss `weight` times."""

    value: Array
    weight: float = 1.0


Terms = dict[str, Term]


def training_mode(settings: Settings) -> Mode:
    """Returns how a training pass runs: its type, batch norm, dropout and rematerialisation."""
    model = settings.model
    return Mode(
        dtype=usable_dtype(model.dtype),
        batch_statistics_stages=0
        if model.batch_norm == "frozen"
        else model.batch_statistics_stages,
        momentum=model.batch_norm_momentum,
        dropout=model.dropout,
        remat=model.remat,
        crop_features=settings.cosine.crop_features,
    )


class Student:
    """Holds the network's arrays, and the gradients and loss terms of this step so far."""

    def __init__(self, settings: Settings, spec: NetworkSpec, arrays: Arrays, key: Array) -> None:
        self._spec, self._mode, self._key = spec, training_mode(settings), key
        self._weights = trained_part(settings, spec, arrays)
        self.arrays = arrays
        self.gradients: Arrays = {}
        self.terms: Terms = {}

    def learn(
        self, images: Array, objective: Callable[[Output], Terms], mask_share: float = 0.0
    ) -> Output:
        """Runs one forward and backward pass, and adds the gradient of the objective's terms."""
        self._key, dropout_key = jax.random.split(self._key)
        mode = dataclasses.replace(self._mode, dropout_key=dropout_key, mask_share=mask_share)
        # The last pass must finish first, so that only one pass's activations are ever alive.
        images, gradients = lax.optimization_barrier((images, self.gradients))

        def loss(weights: Arrays) -> tuple[Array, tuple]:
            output, arrays = forward(self._spec, self.arrays | weights, images, mode)
            terms = objective(output)
            return total(terms), (output, arrays, terms)

        own, (output, arrays, terms) = jax.grad(loss, has_aux=True)(self._weights)
        self.gradients = optax.tree.add(gradients, own) if gradients else own
        self.arrays, self.terms = arrays, self.terms | terms
        return output

    def observe(self, images: Array) -> None:
        """Runs a forward pass that only updates the batch-norm statistics."""
        _, self.arrays = forward(self._spec, self.arrays, images, self._mode)


def total(terms: Terms) -> Array:
    """Adds up the terms, each times its weight."""
    return optax.tree.sum([term.weight * term.value for term in terms.values() if term.weight])
