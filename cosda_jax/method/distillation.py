"""The losses by which a student learns a teacher's probabilities (Hinton et al., 2015).

Both take the student's and the teacher's probabilities as [N, C, H, W]. A pixel where all of the
teacher's are 0 is void.
"""

import jax.numpy as jnp
from jax import Array

_PIXELS = (0, 2, 3)


def soft_cross_entropy(student: Array, teacher: Array) -> Array:
    """Averages the cross-entropy over the pixels that are not void."""
    return -(teacher * jnp.log(student + 1e-20)).sum() / jnp.maximum(teacher.sum(), 1)


def soft_dice_loss(student: Array, teacher: Array) -> Array:
    """Averages 1 - Dice over the classes, so that a thin one weighs as much as the sky."""
    student = student * sum(jnp.unstack(teacher[:, :, None], axis=1))
    overlap, total = (student * teacher).sum(_PIXELS), (student + teacher).sum(_PIXELS)
    return (1 - (2 * overlap + 1) / (total + 1)).mean()
