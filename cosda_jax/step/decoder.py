"""The training step of a decoder, on tokens that a frozen encoder has already computed."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from cosda_jax import devices
from cosda_jax.config import replaced
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.kernels.softmax import in_class_planes
from cosda_jax.method.augment import jitter_bands, jitter_standardized
from cosda_jax.method.dictionary import FeatureDictionary
from cosda_jax.method.self_training import ema_update
from cosda_jax.models import networks
from cosda_jax.models.heads.light import COLORS, TOKEN_STATISTICS, WIDTH
from cosda_jax.models.networks import Arrays, trained_part
from cosda_jax.models.resize import resize_nearest
from cosda_jax.models.spec import Mode, NetworkSpec, Output
from cosda_jax.settings import AutoSettings, DataSettings, Settings
from cosda_jax.step import optimizers
from cosda_jax.step.algorithm import source_terms
from cosda_jax.step.program import Update, jit_guarded, seed_key
from cosda_jax.step.state import TrainState
from cosda_jax.step.student import Terms, total
from cosda_jax.step.target_losses import NO_CLASS, Context, cosine_terms

_LAYER = "decoder"
# A change of domain moves all of an image's tokens alike, and so does this. In deviations.
_TOKEN_SHIFT = 0.8
_AVERAGED_SHARE = 0.25  # the averaged weights remember about this share of the steps so far

Dictionaries = dict[str, FeatureDictionary]


class Fitting(NamedTuple):
    """How a decoder is fitted, whatever its loss."""

    optimizer: optax.GradientTransformation
    dropout: float
    color_jitter: float

    @classmethod
    def of_run(cls, settings: Settings) -> "Fitting":
        optimizer = optimizers.network_optimizer(settings.optimizer)
        return cls(optimizer, settings.model.dropout, settings.augment.color)

    def initial_state(self, spec: NetworkSpec, head: Arrays) -> TrainState:
        """Creates a state on the host. Its model is the decoder, and its teacher the average."""
        zero, moments = _zeros(
            lambda: (jnp.int32(0), self.optimizer.init(trained_part(spec, head)))
        )
        return jax.tree.map(np.array, TrainState(zero, zero, zero, head, moments, {}, {}, {}, head))


def initial_decoder_state(settings: Settings, spec: NetworkSpec, head: Arrays) -> TrainState:
    """Creates the state of a run's decoder, with a dictionary if the cosine loss needs one."""
    state, cosine = Fitting.of_run(settings).initial_state(spec, head), settings.cosine
    if cosine.keeps_dictionary:
        sizes = len(spec.classes), cosine.dict_size, WIDTH, cosine.dict_dtype
        state.dictionaries[_LAYER] = _zeros(lambda: FeatureDictionary.create(*sizes))
    return state


def jit_decoder_step(settings: Settings, spec: NetworkSpec, mesh: Mesh, with_cosine: bool) -> Any:
    """Compiles a decoder's step: (state, crops, seed, factor on the rate) -> (state, metrics).

    Crops are the fields of a `Crop`, each [batch, 2, ...]. In a round, the second of each two is
    the target's, with part of a labelled one pasted in. Both get the same loss, so every stage and
    the control share one program.
    """
    # Without what the step does not read, so that runs in one process share a compilation.
    unread = {"seed": 0, "init": "", "data": DataSettings(), "auto": AutoSettings()}
    bare = replaced(settings, unread | {"cosine.wait_share": 0.0})  # the loss waits for the rounds
    spec = dataclasses.replace(spec, input_size=(), scale=0, pixel_size=0, contrast=(), bands=())
    return _jitted(bare, spec, mesh, with_cosine)


@functools.cache
def _jitted(settings: Settings, spec: NetworkSpec, mesh: Mesh, with_cosine: bool) -> Any:
    def train(state: TrainState, crops: tuple[Array, ...], key: Array, factor: Array) -> Update:
        color_key, shift_key, dropout_key = jax.random.split(key, 3)
        tokens, pixels, labels, is_pseudo = (jax.lax.collapse(x, 0, 2) for x in crops)
        shifts = jax.random.normal(shift_key, (len(tokens), 1, 1, tokens.shape[-1]))
        tokens += _TOKEN_SHIFT * shifts * state.model[TOKEN_STATISTICS[1]]

        def losses(logits: Array, features: Array) -> tuple[Terms, Dictionaries]:
            logits = in_class_planes(logits)
            output = Output(logits, logits, {_LAYER: features})
            terms = source_terms(settings, labels, output)
            terms["label_loss"] = terms.pop("source_loss")
            if not with_cosine:
                return terms, state.dictionaries
            source, target, batch = _by_domain(output, labels, is_pseudo)
            filled = state.enqueued(source, batch.source_labels)
            context = Context(settings, spec, mesh, filled, batch, source)
            return terms | cosine_terms(context, target), filled.dictionaries

        fitting, keys = Fitting.of_run(settings), (color_key, dropout_key)
        new, metrics = decoder_update(fitting, spec, state, tokens, pixels, keys, factor, losses)
        decay, own = 1 - 1 / (1 + _AVERAGED_SHARE * state.step), trained_part(spec, new["model"])
        average = {n: ema_update(state.teacher[n], x, state.step, decay) for n, x in own.items()}
        return new | {"teacher": state.teacher | average}, metrics

    return jit_guarded(train, mesh, 1)


def decoder_update(
    fitting: Fitting,
    spec: NetworkSpec,
    state: TrainState,
    tokens: Array,
    pixels: Array,
    keys: Iterable[Array],
    factor: Array,
    losses: Callable[[Array, Array], tuple[Terms, Dictionaries]],
) -> Update:
    """Decodes crops, and moves the decoder down the `losses` of the result.

    `keys` jitter the colours and drop channels. `losses` takes the logits and the features.
    """
    color_key, dropout_key = keys
    colors, bands = pixels[..., :COLORS].astype(jnp.float32), pixels[..., COLORS:]
    pixels = jitter_standardized(color_key, colors, fitting.color_jitter)
    if bands.size:
        bands = jitter_bands(jax.random.fold_in(color_key, 1), bands, fitting.color_jitter)
        pixels = jnp.concatenate([pixels, bands], -1)
    mode = Mode(dropout=fitting.dropout, dropout_key=dropout_key)

    def loss(weights: Arrays) -> tuple[Array, tuple]:
        decoder = networks.bound_head(spec, state.model | weights)
        terms, dictionaries = losses(*decoder.decode(tokens, pixels, mode))
        return total(terms), (terms, dictionaries)

    gradients, (terms, dictionaries) = jax.grad(loss, has_aux=True)(trained_part(spec, state.model))
    model, moments = optimizers.update(
        fitting.optimizer, state.optimizer, state.model, gradients, factor
    )
    metrics = {name: term.value for name, term in terms.items()} | {"loss": total(terms)}
    metrics["gradient_norm"] = optax.tree.norm(gradients)
    return {"model": model, "optimizer": moments, "dictionaries": dictionaries}, metrics


def fit(
    program: Callable, state: TrainState, mesh: Mesh, seed: int, steps: Iterable[tuple[Any, ...]]
) -> TrainState:
    """Runs a compiled step without logs or checkpoints. `steps` are crops, and more arguments."""
    state, key = devices.place((state, seed_key(seed)), devices.replicated(mesh))
    for crops, *more in steps:
        state, _ = program(state, devices.place(crops, devices.batch_sharded(mesh)), key, *more)
    return jax.device_get(state)


def _by_domain(output: Output, labels: Array, is_pseudo: Array) -> tuple[Output, Output, Batch]:
    """Splits a pass into the source's, the target's and their labels. Pasted parts are neither."""
    (source, source_labels), (target, target_labels) = (
        jax.tree.map(lambda x, side=side: x.reshape(-1, 2, *x.shape[1:])[:, side], (output, labels))
        for side in (0, 1)
    )
    is_target = resize_nearest(is_pseudo[1::2], *labels.shape[1:])
    pseudo_labels = jnp.where(is_target, target_labels.astype(jnp.int32), NO_CLASS)
    return source, target, Batch(None, source_labels, None, pseudo_labels)


def _zeros(create: Callable[[], Any]) -> Any:
    """Returns zeros in the shapes that `create` would give, without running it on a device."""
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(create))
