"""One training step: the paper's algorithm, with every variant as a setting."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from cosda_jax.classes import IGNORE
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.kernels.allocator import collector_paused
from cosda_jax.method import augment
from cosda_jax.method.segmentation import (
    balanced_cross_entropy,
    cross_entropy,
    dice_loss,
    source_classes,
)
from cosda_jax.models.networks import forward
from cosda_jax.models.spec import NetworkSpec, Output
from cosda_jax.settings import Settings
from cosda_jax.step.program import Update, all_finite, jit_guarded
from cosda_jax.step.state import TrainState
from cosda_jax.step.student import Student, Term, Terms, training_mode
from cosda_jax.step.target_losses import Context, has_target_loss, target_terms
from cosda_jax.step.teacher import teach
from cosda_jax.step.update import update


def jit_step(settings: Settings, spec: NetworkSpec, mesh: Mesh, teacher_waits: bool = False) -> Any:
    """Compiles the step of a whole network: (state, batch, seed) -> (state, metrics).

    The steps in which the teacher waits are a program of their own: a branch would stall a GPU.
    """
    return jit_guarded(functools.partial(_train, settings, spec, mesh, teacher_waits), mesh)


def uses_target(settings: Settings) -> bool:
    """Tells whether any part of the step reads target images."""
    others = settings.target_statistics or settings.teacher.enabled or settings.augment.fourier > 0
    return has_target_loss(settings) or others


@collector_paused()
def _train(
    settings: Settings,
    spec: NetworkSpec,
    mesh: Mesh,
    teacher_waits: bool,
    state: TrainState,
    batch: Batch,
    key: Array,
) -> Update:
    """Runs the source pass, fills the dictionary, runs the target passes, and updates once.

    The passes' losses add up to the paper's equation 11, or with pseudo-labels to 3 and 12.
    """
    student_key, style_key, teacher_key = jax.random.split(key, 3)
    student = Student(settings, spec, state.model, student_key)

    objective = functools.partial(source_terms, settings, batch.source_labels)
    source = student.learn(_restyled_source(settings, batch, style_key), objective)
    # Gated here, because undoing the write afterwards would mean copying the dictionary.
    labels = jnp.where(all_finite(student.terms), batch.source_labels, IGNORE)
    dictionaries = {
        layer: dictionary.enqueue(source.features[layer], source_classes(source, layer, labels))
        for layer, dictionary in state.dictionaries.items()
    }
    state = dataclasses.replace(state, dictionaries=dictionaries)
    context = Context(settings, spec, mesh, state, batch, source)

    target = teacher = None
    if state.teacher and teacher_waits:  # its statistics already follow the target
        _, teacher = forward(spec, state.teacher, batch.target_images, training_mode(settings))
    elif state.teacher:
        teacher = teach(settings, spec, state.teacher, student, batch, teacher_key)
    sees_target = has_target_loss(settings) or settings.target_statistics
    if sees_target and not settings.source_statistics:
        student.arrays = state.model  # undoes what the other passes did to the statistics
    if has_target_loss(settings):
        target = student.learn(batch.target_images, functools.partial(target_terms, context))
    elif settings.target_statistics:
        student.observe(batch.target_images)
    return update(context, student, teacher, target)


def _restyled_source(settings: Settings, batch: Batch, key: Array) -> Array:
    images, beta = batch.source_images.astype(jnp.float32), settings.augment.fourier
    if beta:
        images = augment.fourier_transfer(images, batch.target_images.astype(jnp.float32), beta)
    return augment.jitter_colors(key, images, settings.augment.color)


def source_terms(settings: Settings, labels: Array, source: Output) -> Terms:
    """Returns the supervised losses: cross-entropy, and the balanced and Dice losses if on."""
    terms = {"source_loss": Term(cross_entropy(source.logits, labels))}
    if settings.balanced_weight:
        balanced = balanced_cross_entropy(source.logits, labels)
        terms["balanced_loss"] = Term(balanced, settings.balanced_weight)
    if settings.dice_weight:
        terms["dice_loss"] = Term(dice_loss(source.logits, labels), settings.dice_weight)
    return terms
