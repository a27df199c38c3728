"""Segmentation losses, and the classes by which feature maps are split for the cosine loss."""

import jax.numpy as jnp
from jax import Array

from cosda_jax.classes import IGNORE
from cosda_jax.kernels.softmax import class_planes_softmax, most_likely, pixel_cross_entropy
from cosda_jax.models.resize import resize_nearest
from cosda_jax.models.spec import Output

# Added to each class's pixel count, so that a speck does not weigh as much as a whole object.
_SPECK = 200


def cross_entropy(logits: Array, labels: Array, weights: Array | float = 1.0) -> Array:
    """Averages the cross-entropy over labelled pixels (equations 1 and 2); 0 if there are none."""
    labelled = labels != IGNORE
    losses = jnp.where(labelled, weights * pixel_cross_entropy(logits, labels), 0)
    return losses.sum() / jnp.maximum(labelled.sum(), 1)


def balanced_cross_entropy(logits: Array, labels: Array) -> Array:
    """Averages the cross-entropy over the batch's classes, so that rare ones count as much.

    Unlike Dice, it pulls hardest on a class that is never predicted.
    """
    is_label = labels[:, None] == jnp.arange(logits.shape[-1])[:, None, None]
    weights = (is_label / (is_label.sum((0, 2, 3), keepdims=True) + _SPECK)).sum(1)
    return (weights * pixel_cross_entropy(logits, labels)).sum() / jnp.maximum(weights.sum(), 1)


def dice_loss(logits: Array, labels: Array) -> Array:
    """Averages 1 - Dice over the batch's classes, so a thin one weighs as much as the sky."""
    is_label = labels[:, None] == jnp.arange(logits.shape[-1])[:, None, None]
    shares = class_planes_softmax(logits) * (labels != IGNORE)[:, None]
    overlap, predicted, present = (x.sum((0, 2, 3)) for x in (shares * is_label, shares, is_label))
    losses = jnp.where(present > 0, 1 - 2 * overlap / jnp.maximum(predicted + present, 1), 0)
    return losses.sum() / jnp.maximum((present > 0).sum(), 1)


def source_classes(output: Output, layer: str, labels: Array) -> Array:
    """Gives each source feature its label if predicted correctly, else 255 (equations 6 and 17)."""
    predicted = target_classes(output, layer, None)
    return jnp.where(predicted == resize_nearest(labels, *predicted.shape[1:]), predicted, IGNORE)


def target_classes(output: Output, layer: str, pseudo_labels: Array | None) -> Array:
    """Gives each target feature its pseudo-label, or its predicted class (equations 7 and 8).

    For FCN-8s, the prediction is resized to each of three maps (equations 16 and 18).
    """
    size = output.features[layer].shape[1:3]
    predicted = resize_nearest(most_likely(output.scores)[0], *size)
    if pseudo_labels is None:
        return predicted
    pseudo_labels = resize_nearest(pseudo_labels, *size)
    return jnp.where(pseudo_labels == IGNORE, predicted, pseudo_labels)
