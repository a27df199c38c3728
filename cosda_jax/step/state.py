"""The training state: everything that a step changes, as one pytree."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cosda_jax.method.dictionary import FeatureDictionary
from cosda_jax.method.segmentation import source_classes
from cosda_jax.models import networks
from cosda_jax.models.discriminator import Discriminator
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import NetworkSpec, Output
from cosda_jax.settings import Settings
from cosda_jax.step import optimizers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrainState:
    """The state of any recipe. Its field names are part of the checkpoint format.

    A part that is switched off is empty.
    """

    step: Array
    skipped_steps: Array  # steps whose loss or gradient was not finite
    skipped_in_a_row: Array
    model: Arrays  # weights and batch-norm statistics
    optimizer: Any
    dictionaries: dict[str, FeatureDictionary]
    discriminator: Arrays
    discriminator_optimizer: Any
    teacher: Arrays

    def enqueued(self, source: Output, labels: Array) -> "TrainState":
        """Returns the state with a source pass's rightly classified features in its dictionary."""
        dictionaries = {
            layer: dictionary.enqueue(source.features[layer], source_classes(source, layer, labels))
            for layer, dictionary in self.dictionaries.items()
        }
        return dataclasses.replace(self, dictionaries=dictionaries)


def trained_part(settings: Settings, spec: NetworkSpec, model: Arrays) -> Arrays:
    """Picks the arrays that the optimizer moves."""
    norms = settings.model.batch_norm == "trainable"
    return networks.trained_part(spec, model, norms, settings.model.fixed_weight_stages)


def build_discriminator(settings: Settings, spec: NetworkSpec) -> Discriminator:
    return Discriminator(len(spec.classes), settings.adversarial.width)


def abstract_state(settings: Settings, spec: NetworkSpec) -> TrainState:
    """Returns the shapes and types of a whole network's state, without values."""
    network, cosine = networks.Network(spec), settings.cosine
    adversary = build_discriminator(settings, spec)

    def create(model: Arrays, discriminator: Arrays) -> TrainState:
        optimizer = optimizers.network_optimizer(settings.optimizer)
        rival = optimizers.discriminator_optimizer(settings.adversarial.learning_rate)
        zero = jnp.zeros((), jnp.int32)
        return TrainState(
            step=zero,
            skipped_steps=zero,
            skipped_in_a_row=zero,
            model=model,
            optimizer=optimizer.init(trained_part(settings, spec, model)),
            dictionaries={
                layer: FeatureDictionary.create(
                    len(spec.classes), cosine.dict_size, channels, cosine.dict_dtype
                )
                for layer, channels in network.feature_channels.items()
                if cosine.keeps_dictionary
            },
            discriminator=discriminator,
            discriminator_optimizer=rival.init(discriminator) if discriminator else {},
            teacher=model if settings.teacher.enabled else {},
        )

    discriminator = networks.arrays_of(adversary) if settings.adversarial.weight else {}
    return jax.eval_shape(create, networks.arrays_of(network), discriminator)


def initial_state(settings: Settings, spec: NetworkSpec, model: Arrays) -> TrainState:
    """Creates the state on the host. Counters, moments and dictionaries start as zeros."""
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), abstract_state(settings, spec))
    adversary = networks.initial_arrays(build_discriminator(settings, spec), settings.seed + 1)
    return dataclasses.replace(
        state,
        model=model,
        discriminator={name: adversary[name] for name in state.discriminator},
        teacher={name: model[name].copy() for name in state.teacher},
    )
