"""Matches a trained head to another list of its classes, or replaces it with a new one."""

import dataclasses

import numpy as np

from cosda_jax.classes import Classes
from cosda_jax.errors import CosdaError
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.weights.store import Checkpoint


def under_new_head(spec: NetworkSpec, old: Checkpoint, seed: int, where: str) -> Arrays:
    """Returns the arrays of `spec`'s network: the backbone of `old`, and a newly drawn head."""
    network, arrays = networks.Network(spec), networks.for_channels(spec, old.network_arrays)
    names = networks.backbone_part(networks.arrays_of(network))
    if names.keys() - arrays.keys():
        raise CosdaError(
            f"{where} lacks the backbone's last stage, which the {spec.head} head reads. "
            f"Pass --config.model.head={old.spec.head}, or start from other weights."
        )
    return {name: arrays[name] for name in names} | networks.initial_arrays(network, seed, "head.")


def in_class_order(spec: NetworkSpec, arrays: Arrays, classes: Classes) -> Arrays:
    """Returns a network's arrays with its outputs in the order of `classes`, matched by name."""
    order = np.array(classes.places_in(spec.classes))
    # The arrays that score classes are those that grow with one more. In every head, the class
    # is the fastest index of their last axis.
    larger = dataclasses.replace(spec, classes=Classes((*classes.names, "")))
    grown = networks.arrays_of(networks.Network(larger))
    return arrays | {
        name: array.reshape(-1, len(order))[:, order].reshape(array.shape)
        for name, array in networks.head_part(arrays).items()
        if array.shape != grown[name].shape
    }


def refuse_moved_names(given: Classes, trained: Classes, where: object, advice: str) -> None:
    """Refuses to match two lists by position if a name that both have stands at another place."""
    for index, place in enumerate(given.places_in(trained)):
        if place not in (None, index):
            raise CosdaError(
                f"{given.names[index]} is class {index} in {where}, but class {place} of the "
                f"network, and other names differ. {advice}"
            )
