"""The step of `cosda distill`: one pass over crops that carry a teacher's probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from cosda_jax.data.feeding.batches import Batch
from cosda_jax.kernels.allocator import collector_paused
from cosda_jax.kernels.softmax import class_planes_softmax
from cosda_jax.method.augment import jitter_colors
from cosda_jax.method.distillation import soft_cross_entropy, soft_dice_loss
from cosda_jax.models.spec import NetworkSpec, Output
from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import update
from cosda_jax.step.program import Update, jit_guarded
from cosda_jax.step.state import TrainState
from cosda_jax.step.student import Student, Term, Terms
from cosda_jax.step.target_losses import Context


def jit_distilling_step(settings: Settings, spec: NetworkSpec, mesh: Mesh) -> Any:
    """Compiles the step. A batch's labels are the teacher's probabilities [N, C, H, W] of 255."""

    @collector_paused()
    def train(state: TrainState, batch: Batch, key: Array) -> Update:
        student_key, color_key = jax.random.split(key)
        teacher = batch.source_labels / 255

        def terms(output: Output) -> Terms:
            own = class_planes_softmax(output.logits)
            return {
                "distillation_loss": Term(soft_cross_entropy(own, teacher)),
                "dice_loss": Term(soft_dice_loss(own, teacher), settings.dice_weight),
            }

        student = Student(settings, spec, state.model, student_key)
        images = batch.source_images.astype(jnp.float32)
        output = student.learn(jitter_colors(color_key, images, settings.augment.color), terms)
        return update(Context(settings, spec, mesh, state, batch, output), student, None, None)

    return jit_guarded(train, mesh)
