"""One training step: the paper's algorithm, with every variant as a setting."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from cosda_jax import devices
from cosda_jax.classes import IGNORE
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.kernels.allocator import collector_paused
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.method import augment
from cosda_jax.method.segmentation import (
    balanced_cross_entropy,
    cross_entropy,
    dice_loss,
    source_classes,
)
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.spec import NetworkSpec, Output
from cosda_jax.settings import Settings
from cosda_jax.step.state import TrainState
from cosda_jax.step.student import Student, Term, Terms, training_mode
from cosda_jax.step.target_losses import Context, has_target_loss, target_terms
from cosda_jax.step.teacher import teach
from cosda_jax.step.update import all_finite, update


def jit_step(settings: Settings, spec: NetworkSpec, mesh: Mesh, teacher_waits: bool = False) -> Any:
    """(state, batch, key) -> (state, metrics). The state is donated, and so updated in place.

    The steps in which the teacher waits are a program of their own: a branch would stall a GPU.
    """
    whole = devices.replicated(mesh)
    return jax.jit(
        functools.partial(_train, settings, spec, mesh, teacher_waits),
        donate_argnums=0,
        in_shardings=(whole, devices.batch_sharded(mesh), whole),
        out_shardings=whole,
        compiler_options=compiler_options(mesh.devices.flat[0].platform),
    )


def seed_key(seed: int) -> Any:
    """An argument and not a constant of the step, so that all seeds share one compilation."""
    return jax.device_get(jax.random.key_data(jax.random.key(seed)))


def uses_target(settings: Settings) -> bool:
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
    seed: Array,
) -> tuple[TrainState, Arrays]:
    key = jax.random.fold_in(jax.random.wrap_key_data(seed), state.step)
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
    terms = {"source_loss": Term(cross_entropy(source.logits, labels))}
    if settings.balanced_weight:
        balanced = balanced_cross_entropy(source.logits, labels)
        terms["balanced_loss"] = Term(balanced, settings.balanced_weight)
    if settings.dice_weight:
        terms["dice_loss"] = Term(dice_loss(source.logits, labels), settings.dice_weight)
    return terms
