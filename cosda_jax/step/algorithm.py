"""One training step: the paper's algorithm, with every variant as a setting."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh

from cosda_jax.classes import IGNORE
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.kernels.allocator import collector_paused
from cosda_jax.method import adversarial, augment, self_training
from cosda_jax.method.segmentation import balanced_cross_entropy, cross_entropy, dice_loss
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.spec import NetworkSpec, Output
from cosda_jax.settings import Settings
from cosda_jax.step import optimizers
from cosda_jax.step.program import Update, all_finite, jit_guarded
from cosda_jax.step.state import TrainState
from cosda_jax.step.student import Student, Term, Terms, total, training_mode
from cosda_jax.step.target_losses import Context, discriminate, has_target_loss, target_terms
from cosda_jax.step.teacher import teach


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
    context = Context(settings, spec, mesh, state.enqueued(source, labels), batch, source)

    target = teacher = None
    if state.teacher and teacher_waits:  # its statistics already follow the target
        _, teacher = forward(spec, state.teacher, batch.target_images, training_mode(settings))
    elif state.teacher:
        teacher = teach(context, student, teacher_key)
    sees_target = has_target_loss(settings) or settings.target_statistics
    if sees_target and not settings.source_statistics:
        student.arrays = state.model  # undoes what the other passes did to the statistics
    if has_target_loss(settings):
        target = student.learn(batch.target_images, functools.partial(target_terms, context))
    elif settings.target_statistics:
        student.observe(batch.target_images)
    return update(context, student, teacher, target)


def update(
    context: Context, student: Student, teacher: Arrays | None, target: Output | None
) -> Update:
    """Applies the student's summed gradients, and returns the state's new fields and metrics."""
    settings, state = context.settings, context.state
    factor = optimizers.rate_factor(settings)(state.step)
    new: dict[str, Any] = {"dictionaries": state.dictionaries}
    new["model"], new["optimizer"] = optimizers.update(
        optimizers.network_optimizer(settings.optimizer),
        state.optimizer,
        student.arrays,
        student.gradients,
        factor,
    )
    metrics = {name: term.value for name, term in student.terms.items()} | {
        "loss": total(student.terms),
        "gradient_norm": optax.tree.norm(student.gradients),
        "learning_rate": settings.optimizer.learning_rate * factor,
    }
    if target is not None and settings.adversarial.weight:
        metrics["discriminator_loss"], gradients = jax.value_and_grad(
            lambda arrays: adversarial.discriminator_loss(
                discriminate(context, arrays, context.source), discriminate(context, arrays, target)
            )
        )(state.discriminator)
        metrics["discriminator_gradient_norm"] = optax.tree.norm(gradients)
        new["discriminator"], new["discriminator_optimizer"] = optimizers.update(
            optimizers.discriminator_optimizer(settings.adversarial.learning_rate),
            state.discriminator_optimizer,
            state.discriminator,
            gradients,
            factor,
        )
    if teacher is not None:
        new["teacher"] = teacher | {
            name: self_training.ema_update(
                teacher[name], new["model"][name], state.step, settings.teacher.decay
            )
            for name in student.gradients
        }
    if state.dictionaries:
        fills = [dictionary.valid.mean() for dictionary in state.dictionaries.values()]
        metrics["dictionary_fill"] = jnp.array(fills).mean()
    return new, metrics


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
