"""Implements softmax, argmax and cross-entropy over the classes of [N, H, W, C] logits.

XLA's CPU reductions are slow over so short an axis, so there it is unrolled into one loop over the
pixels. Other platforms use the `plain_` functions.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from cosda_jax.kernels.scheduling import materialized


def plain_most_likely(logits: Array) -> tuple[Array, Array]:
    return logits.argmax(-1).astype(jnp.uint8), jax.nn.softmax(logits).max(-1)


def plain_pixel_cross_entropy(logits: Array, labels: Array) -> Array:
    is_label = labels[..., None] == jnp.arange(logits.shape[-1])
    return jax.nn.logsumexp(logits, axis=-1) - jnp.where(is_label, logits, 0).sum(-1)


def plain_class_planes_softmax(logits: Array) -> Array:
    return jax.nn.softmax(jnp.moveaxis(logits, -1, 1), axis=1)


def most_likely(logits: Array) -> tuple[Array, Array]:
    """Return each pixel's most likely class (uint8) and its probability, without a gradient."""

    def cpu(logits: Array) -> tuple[Array, Array]:
        planes = _planes(logits)
        highest, total = _highest_and_total(planes)
        winner = jnp.zeros(highest.shape, jnp.uint8)
        for index in reversed(range(len(planes))):
            winner = jnp.where(planes[index] == highest, index, winner)
        return winner, 1 / total

    return lax.platform_dependent(lax.stop_gradient(logits), cpu=cpu, default=plain_most_likely)


def pixel_cross_entropy(logits: Array, labels: Array) -> Array:
    """Each pixel's -log softmax at its label. A label outside the classes has a logit of 0."""
    return lax.platform_dependent(
        logits, labels, cpu=_cpu_cross_entropy, default=plain_pixel_cross_entropy
    )


def class_planes_softmax(logits: Array) -> Array:
    """Return the softmax of logits [N, H, W, C] with the classes first, as [N, C, H, W]."""
    return lax.platform_dependent(logits, cpu=_cpu_softmax, default=plain_class_planes_softmax)


def in_class_planes(logits: Array) -> Array:
    """Return logits [N, H, W, C] unchanged, and make a CPU compute their gradient only once.

    It then writes that gradient to memory, as [N, C, H, W]. Otherwise XLA fuses the losses'
    backward pass into each transpose that reads it, and repeats the work in each.
    """
    return jnp.moveaxis(materialized(jnp.moveaxis(logits, -1, 1)), 1, -1)


def _planes(logits: Array) -> list[Array]:
    # Upsampling leaves the classes outermost, so this move costs nothing.
    return list(jnp.unstack(jnp.moveaxis(logits, -1, 1), axis=1))


def _highest_and_total(planes: list[Array]) -> tuple[Array, Array]:
    highest = functools.reduce(jnp.maximum, planes)
    return highest, functools.reduce(jnp.add, (jnp.exp(plane - highest) for plane in planes))


def _normalizer(planes: list[Array]) -> Array:
    highest, total = _highest_and_total(planes)
    return materialized(highest + jnp.log(total))  # or it is computed again for each class


@jax.custom_vjp
def _cpu_cross_entropy(logits: Array, labels: Array) -> Array:
    return _cross_entropy_forward(logits, labels)[0]


def _cross_entropy_forward(logits: Array, labels: Array) -> tuple:
    planes = _planes(logits)
    normalizer = _normalizer(planes)
    picked = sum(jnp.where(labels == index, plane, 0) for index, plane in enumerate(planes))
    return normalizer - picked, (jnp.moveaxis(logits, -1, 1), labels, normalizer)


def _cross_entropy_backward(saved: tuple, upstream: Array) -> tuple:
    logits, labels, normalizer = saved
    is_label = labels[:, None] == jnp.arange(logits.shape[1])[:, None, None]
    gradient = (jnp.exp(logits - normalizer[:, None]) - is_label) * upstream[:, None]
    return jnp.moveaxis(gradient, 1, -1), None


_cpu_cross_entropy.defvjp(_cross_entropy_forward, _cross_entropy_backward)


@jax.custom_vjp
def _cpu_softmax(logits: Array) -> Array:
    return jnp.exp(jnp.moveaxis(logits, -1, 1) - _normalizer(_planes(logits))[:, None])


def _softmax_backward(shares: Array, upstream: Array) -> tuple[Array]:
    mean = materialized(functools.reduce(jnp.add, jnp.unstack(shares * upstream, axis=1)))
    return (jnp.moveaxis(shares * (upstream - mean[:, None]), 1, -1),)


_cpu_softmax.defvjp(lambda logits: (_cpu_softmax(logits),) * 2, _softmax_backward)
