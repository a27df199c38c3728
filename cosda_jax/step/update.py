"""The one update at the end of a step, of the network, the discriminator and the teacher."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from cosda_jax.method import adversarial, self_training
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import Output
from cosda_jax.step import optimizers
from cosda_jax.step.program import Update
from cosda_jax.step.student import Student, total
from cosda_jax.step.target_losses import Context, discriminate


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
