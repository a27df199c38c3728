"""The averaged teacher's part of a step."""

import jax
from jax import Array

from cosda_jax.data.batches import Batch
from cosda_jax.method import self_training
from cosda_jax.method.augment import jitter_colors
from cosda_jax.method.segmentation import cross_entropy
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.spec import NetworkSpec, Output
from cosda_jax.settings import Settings
from cosda_jax.step.student import Student, Term, Terms, training_mode


def teach(
    settings: Settings,
    spec: NetworkSpec,
    teacher: Arrays,
    student: Student,
    batch: Batch,
    key: Array,
) -> Arrays:
    """Returns the teacher, whose statistics follow the plain target images alone."""
    options = settings.teacher
    mix_key, color_key = jax.random.split(key)
    output, teacher = forward(spec, teacher, batch.target_images, training_mode(settings))
    plain = self_training.label_online(batch.target_images, output.logits, options.confidence)
    source = batch.source_images, batch.source_labels
    mixed = self_training.mix_classes(mix_key, *source, plain, len(spec.classes))

    def objective(output: Output) -> Terms:
        loss = cross_entropy(output.logits, mixed.labels, mixed.weights)
        return {
            "mix_loss": Term(loss, options.mix_weight),
            "confident_share": Term(plain.weights.mean(), 0),
        }

    student.learn(jitter_colors(color_key, mixed.images, settings.augment.color), objective)
    return teacher
