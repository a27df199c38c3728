"""Self-training from a teacher with averaged weights, by class mixing (DACS)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cosda_jax.kernels.softmax import most_likely


class LabelledImages(NamedTuple):
    """Images with a label and a loss weight for each pixel."""

    images: Array  # [N, H, W, 3]
    labels: Array  # [N, H, W]
    weights: Array  # broadcasts to the labels


def label_online(images: Array, teacher_logits: Array, confidence: float) -> LabelledImages:
    """Gives each pixel the teacher's class, weighted by its image's share of confident pixels."""
    labels, probabilities = most_likely(teacher_logits)
    return LabelledImages(images, labels, (probabilities > confidence).mean((1, 2), keepdims=True))


def with_mirror(logits: Array, mirror_logits: Array) -> Array:
    """Returns logits whose softmax is the mean of an image's and its mirror's."""
    return jnp.logaddexp(jax.nn.log_softmax(logits), jax.nn.log_softmax(mirror_logits)[:, :, ::-1])


def mix_classes(
    key: Array, source_images: Array, source_labels: Array, target: LabelledImages, num_classes: int
) -> LabelledImages:
    """Pastes a random half of each source image's classes, rounded up, onto a target image."""
    members = source_labels[:, None] == jnp.arange(num_classes)[:, None, None]
    present = members.any((2, 3))
    draws = jnp.where(present, jax.random.uniform(key, present.shape), jnp.inf)
    ranks = (draws[:, :, None] > draws[:, None]).sum(2)  # sorting would cost a GPU more
    chosen = 2 * ranks < present.sum(1, keepdims=True)
    from_source = (members & chosen[:, :, None, None]).any(1)
    return LabelledImages(
        jnp.where(from_source[..., None], source_images, target.images),
        jnp.where(from_source, source_labels, target.labels),
        jnp.where(from_source, 1.0, target.weights),
    )


def ema_update(teacher: Array, student: Array, step: Array, decay: Array | float) -> Array:
    """Updates an exponential moving average. It starts as a plain mean, to forget its start."""
    return student + jnp.minimum(step / (step + 1), decay) * (teacher - student)
