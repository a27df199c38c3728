"""Makes a round's pseudo-labels for whole tiles of the target."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from cosda_jax.classes import IGNORE
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.prefetch import spread_over
from cosda_jax.encoded.encoder import tile_logits
from cosda_jax.encoded.pools import Encoded
from cosda_jax.kernels.softmax import most_likely
from cosda_jax.method import label_refinement, pseudo_labels
from cosda_jax.models.networks import Arrays
from cosda_jax.models.resize import resize_centred
from cosda_jax.models.spec import NetworkSpec

_SAMPLED_TOKENS = 2**15  # that decide the clusters, the shares and the thresholds
_STRIDE = 7  # between sampled pixels, which gives four to a patch


def with_pseudo_labels(
    spec: NetworkSpec,
    stages: Sequence[Arrays],
    source: Sequence[Encoded],
    target: Sequence[Encoded],
) -> list[Encoded]:
    """Labels the target's tiles with the last of the decoders in `stages`.

    Its logits are smoothed over clusters of similar tokens, and biased so that each class keeps
    the share that it had after the first stage. Pixels under their class's median confidence
    become void, and so do those that were void in the tile's own label, which marks its padding.
    """
    classes, per_tile = len(spec.classes), target[0].tokens[..., 0].size
    sample = [target[i] for i in spread_over(target, max(_SAMPLED_TOKENS // per_tile, 1))]
    inside = np.stack([_sparse(tile.label) != IGNORE for tile in sample])
    inside |= not inside.any()  # an image of a few pixels can lie between the sampled ones

    def sampled(decoder: Arrays) -> np.ndarray:
        return np.stack([_sparse(np.asarray(tile_logits(spec, decoder, *t[:2]))) for t in sample])

    logits = sampled(decoder := jax.device_put(stages[-1]))
    first = sampled(jax.device_put(stages[0])) if stages[1:] else logits
    counts = sum(count_values(tile.label)[:classes] for tile in source)
    shares = label_refinement.fixed_shares(first[inside], counts / np.sum(counts))

    tokens = np.stack([tile.tokens for tile in sample])
    by_patch = np.asarray(_patch_probabilities(logits, tokens.shape[1:3]))
    clusters = label_refinement.TokenClusters(
        tokens.reshape(-1, tokens.shape[-1]), by_patch.reshape(-1, classes)
    )
    logits = np.asarray(_shifted(logits, clusters.shifts(tokens)))
    bias = label_refinement.bias_for_shares(logits[inside], shares)
    winners, confidence = (np.asarray(x)[inside] for x in _decided(logits, bias))
    histogram = pseudo_labels.confidence_histogram(winners, confidence, classes)
    thresholds = pseudo_labels.median_thresholds(histogram)

    def labelled(tile: Encoded) -> Encoded:
        logits = tile_logits(spec, decoder, tile.tokens, tile.pixels)[None]
        shifted = _shifted(logits, clusters.shifts(tile.tokens)[None])
        winners, confidence = jax.device_get(_decided(shifted, bias))
        (label,) = pseudo_labels.keep_confident(winners, confidence, thresholds)
        return tile._replace(label=np.where(tile.label == IGNORE, tile.label, label))

    return list(map(labelled, target))


def _sparse(x: np.ndarray) -> np.ndarray:
    return x[_STRIDE // 2 :: _STRIDE, _STRIDE // 2 :: _STRIDE].copy()


@functools.partial(jax.jit, static_argnums=1)
def _patch_probabilities(logits: Array, grid: tuple[int, int]) -> Array:
    shares = jax.nn.softmax(logits).reshape(len(logits), grid[0], 2, grid[1], 2, -1)
    return shares.mean((2, 4))


@jax.jit
def _shifted(logits: Array, shifts: Array) -> Array:
    return logits + resize_centred(shifts, *logits.shape[1:3])


@jax.jit
def _decided(logits: Array, bias: Array) -> tuple[Array, Array]:
    return most_likely(logits + bias)
