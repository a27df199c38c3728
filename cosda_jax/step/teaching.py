"""The step by which a decoder learns from answers, and from the pseudo-labels they spread to."""

import functools
from typing import Any

import jax
import optax
from jax import Array
from jax.sharding import Mesh

from cosda_jax.kernels.softmax import in_class_planes
from cosda_jax.method.segmentation import cross_entropy, dice_loss
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.step.decoder import Dictionaries, Fitting, decoder_update
from cosda_jax.step.program import Update, jit_guarded
from cosda_jax.step.state import TrainState
from cosda_jax.step.student import Term, Terms

_DICE_WEIGHT, _ANSWER_WEIGHT = 2.0, 0.25
TEACHING = Fitting(optax.scale_by_adam(), dropout=0.2, color_jitter=0.1)


@functools.cache
def jit_teaching_step(spec: NetworkSpec, mesh: Mesh) -> Any:
    """Compiles the step: (state, crops, seed, learning rate, offsets) -> (state, metrics).

    Crops are tokens, pixels and labels [..., 2]: the pseudo-label, and the answer or else void.
    """

    def teach(state: TrainState, crops: tuple, key: Array, rate: Array, offsets: Array) -> Update:
        (tokens, pixels, labels), keys = crops, jax.random.split(key)

        def losses(logits: Array, features: Array) -> tuple[Terms, Dictionaries]:
            logits = in_class_planes(logits)
            return {"teaching_loss": Term(teaching_loss(logits, features, labels, offsets))}, {}

        return decoder_update(TEACHING, spec, state, tokens, pixels, keys, -rate, losses)

    return jit_guarded(teach, mesh, 2)


def teaching_loss(logits: Array, features: Array, labels: Array, offsets: Array) -> Array:
    """Adds the usual loss on the pseudo-labels, and cross-entropy at the answered pixels.

    The pseudo-labels favour classes by `offsets` [C]. Answers do not, so the logits are judged
    there without that favour; otherwise answers would wear thin classes away again.
    """
    dense = logits, labels[..., 0]
    at_answers = cross_entropy(logits - offsets, labels[..., 1])
    return cross_entropy(*dense) + _DICE_WEIGHT * dice_loss(*dense) + _ANSWER_WEIGHT * at_answers
