"""Self-training: a teacher with averaged weights labels target images for the student."""

import jax
from jax import Array

from cosda_jax.method import augment, self_training
from cosda_jax.method.segmentation import cross_entropy
from cosda_jax.method.self_training import LabelledImages
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.spec import Output
from cosda_jax.step.student import Student, Term, Terms, training_mode
from cosda_jax.step.target_losses import Context


def teach(context: Context, student: Student, key: Array) -> Arrays:
    """Trains the student on the teacher's labels, by class mixing and by token masking.

    Returns the teacher, whose batch-norm statistics follow the plain target images alone.
    """
    settings, spec, _, state, batch, _ = context
    options, images, mode = settings.teacher, batch.target_images, training_mode(settings)
    mix_key, color_key = jax.random.split(key)
    output, moved_on = forward(spec, state.teacher, images, mode)
    logits = output.logits
    if options.mirror:
        mirrored, _ = forward(spec, state.teacher, images[:, :, ::-1], mode)
        logits = self_training.with_mirror(logits, mirrored.logits)
    plain = self_training.label_online(images, logits, options.confidence)
    student.terms["confident_share"] = Term(plain.weights.mean(), 0)
    if batch.inside_margins is not None:
        plain = plain._replace(weights=plain.weights * batch.inside_margins)

    def learn(
        name: str, weight: float, data: LabelledImages, key: Array, mask_share: float = 0
    ) -> None:
        def objective(output: Output) -> Terms:
            return {name: Term(cross_entropy(output.logits, data.labels, data.weights), weight)}

        jittered = augment.jitter_colors(key, data.images, settings.augment.color)
        blurred = augment.blur(jax.random.fold_in(key, 1), jittered, settings.augment.blur)
        student.learn(blurred, objective, mask_share)

    if options.mix_weight:
        source = batch.source_images, batch.source_labels
        mixed = self_training.mix_classes(mix_key, *source, plain, len(spec.classes))
        learn("mix_loss", options.mix_weight, mixed, color_key)
    if options.mask_weight:
        mask_key = jax.random.fold_in(color_key, 2)
        learn("mask_loss", options.mask_weight, plain, mask_key, options.mask_share)
    return moved_on
