"""Learning from an averaged teacher by class mixing (DACS)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cosda_jax.kernels.softmax import most_likely


class Lesson(NamedTuple):
    images: Array  # [N, H, W, 3]
    labels: Array  # [N, H, W]
    weights: Array  # broadcasts to the labels


def label_online(images: Array, teacher_logits: Array, confidence: float) -> Lesson:
    """Every pixel gets the teacher's class, weighted by its image's share of confident pixels."""
    labels, probabilities = most_likely(teacher_logits)
    return Lesson(images, labels, (probabilities > confidence).mean((1, 2), keepdims=True))


def with_mirror(logits: Array, mirrors_logits: Array) -> Array:
    """Logits whose softmax is the mean of an image's and its mirror's."""
    return jnp.logaddexp(jax.nn.log_softmax(logits), jax.nn.log_softmax(mirrors_logits)[:, :, ::-1])


def mix_classes(
    key: Array, source_images: Array, source_labels: Array, target: Lesson, num_classes: int
) -> Lesson:
    """Paste a random half of each source image's classes, rounded up, onto a target image."""
    members = source_labels[:, None] == jnp.arange(num_classes)[:, None, None]
    present = members.any((2, 3))
    draws = jnp.where(present, jax.random.uniform(key, present.shape), jnp.inf)
    ranks = (draws[:, :, None] > draws[:, None]).sum(2)  # sorting would cost a GPU more
    chosen = 2 * ranks < present.sum(1, keepdims=True)
    pasted = (members & chosen[:, :, None, None]).any(1)
    return Lesson(
        jnp.where(pasted[..., None], source_images, target.images),
        jnp.where(pasted, source_labels, target.labels),
        jnp.where(pasted, 1.0, target.weights),
    )


def averaged(teacher: Array, student: Array, step: Array, decay: float) -> Array:
    """A plain mean at first, so that the initial weights fade at once."""
    return student + jnp.minimum(step / (step + 1), decay) * (teacher - student)
