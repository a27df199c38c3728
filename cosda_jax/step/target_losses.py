"""The losses that read the student's output on plain target images."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from cosda_jax.data.feeding.batches import Batch
from cosda_jax.method import adversarial, cosine
from cosda_jax.method.segmentation import cross_entropy, source_classes, target_classes
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import NetworkSpec, Output
from cosda_jax.settings import Settings
from cosda_jax.step.state import TrainState, build_discriminator
from cosda_jax.step.student import Term, Terms, training_mode

NO_CLASS = -1  # as a pseudo-label, it keeps a feature out of the cosine loss


class Context(NamedTuple):
    """What a loss may read beside the target's output."""

    settings: Settings
    spec: NetworkSpec
    mesh: Mesh
    state: TrainState
    batch: Batch
    source: Output


def target_terms(context: Context, target: Output) -> Terms:
    """Computes every target loss that is switched on."""
    return {
        name: term
        for is_on, loss in _LOSSES
        if is_on(context.settings)
        for name, term in loss(context, target).items()
    }


def has_target_loss(settings: Settings) -> bool:
    return any(is_on(settings) for is_on, _ in _LOSSES)


def discriminate(context: Context, arrays: Arrays, output: Output) -> Array:
    """Returns the discriminator's logits for a pass's class probabilities."""
    discriminator = networks.bind(build_discriminator(context.settings, context.spec), arrays)
    return discriminator(
        jax.nn.softmax(output.logits).astype(training_mode(context.settings).dtype)
    )


def _pseudo_labels(context: Context, target: Output) -> Terms:
    return {"target_loss": Term(cross_entropy(target.logits, context.batch.pseudo_labels))}


def cosine_terms(context: Context, target: Output) -> Terms:
    """Averages the cosine loss over the network's feature maps (equation 20).

    `target` must come straight from the network, since JAX's transformations sort its maps by name.
    """
    terms = [_cosine_of(context, target, name, depth) for depth, name in enumerate(target.features)]
    loss, selected_share = jnp.array(terms).mean(0)
    options = context.settings.cosine
    if options.wait_share:  # a new classifier's guesses would pull features to the wrong classes
        loss *= context.state.step >= options.wait_share * context.settings.steps
    return {"cosine_loss": Term(loss, options.weight), "selected_share": Term(selected_share, 0)}


def _cosine_of(context: Context, target: Output, layer: str, depth: int) -> cosine.CosineTerm:
    """Computes the cosine loss on one feature map. `depth` counts maps from the deepest."""
    settings, spec, mesh, state, batch, source = context
    options, features = settings.cosine, target.features[layer]
    rule = options.threshold_at(depth), options.reduction
    classes = target_classes(target, layer, batch.pseudo_labels)
    if options.keeps_dictionary:
        return cosine.dictionary_term(features, classes, state.dictionaries[layer], *rule, mesh)
    kept, count = source_classes(source, layer, batch.source_labels), len(spec.classes)
    if not options.split_classes:
        classes, kept, count = jnp.minimum(classes, 0), jnp.zeros_like(kept), 1
    return cosine.batch_term(features, classes, source.features[layer], kept, count, *rule)


def _adversarial(context: Context, target: Output) -> Terms:
    loss = adversarial.fooling_loss(discriminate(context, context.state.discriminator, target))
    return {"adversarial_loss": Term(loss, context.settings.adversarial.weight)}


# Whether a loss is on, and its terms.
_LOSSES: tuple[tuple[Callable[[Settings], object], Callable[[Context, Output], Terms]], ...] = (
    (lambda settings: settings.data.pseudo_labels, _pseudo_labels),
    (lambda settings: settings.cosine.weight, cosine_terms),
    (lambda settings: settings.adversarial.weight, _adversarial),
)
