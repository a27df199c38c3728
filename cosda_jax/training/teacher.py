"""The averaged teacher's part of a step."""

import jax
from jax import Array

from cosda_jax.data.batches import Batch
from cosda_jax.method import self_training
from cosda_jax.method.augment import jitter_colors
from cosda_jax.method.segmentation import cross_entropy
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.settings import Settings
from cosda_jax.training.student import Student, Term, training_mode


def teach(
    settings: Settings,
    spec: NetworkSpec,
    teacher: Arrays,
    student: Student,
    batch: Batch,
    key: Array,
) -> Arrays:
    """Returns the teacher, whose statistics follow the plain target images alone."""
    options, strength = settings.teacher, settings.augment.color
    mix_key, mask_key, *color_keys = jax.random.split(key, 4)
    output, teacher = forward(spec, teacher, batch.target_images, training_mode(settings))
    plain = self_training.label_online(batch.target_images, output.logits, options.confidence)
    student.terms["confident_share"] = Term(plain.weights.mean(), 0)

    def learn(name: str, weight: float, images: Array, lesson: self_training.Lesson) -> None:
        truth = lesson.labels, lesson.weights
        student.learn(images, lambda out: {name: Term(cross_entropy(out.logits, *truth), weight)})

    if options.mix_weight:
        source = batch.source_images, batch.source_labels
        mixed = self_training.mix_classes(mix_key, *source, plain, len(spec.classes))
        images = jitter_colors(color_keys[0], mixed.images, strength)
        learn("mix_loss", options.mix_weight, images, mixed)
    if options.mask_weight:
        images = jitter_colors(color_keys[1], plain.images, strength)
        images = self_training.mask_patches(
            mask_key, images, options.mask_ratio, options.mask_patch
        )
        learn("mask_loss", options.mask_weight, images, plain)
    return teacher
