"""Makes a round's pseudo-labels for whole tiles of the target."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from PIL import Image

from cosda_jax.classes import IGNORE
from cosda_jax.data.feeding.no_data import no_data_mask
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.prefetch import prefetched, spread_over
from cosda_jax.encoded.encoder import tile_logits
from cosda_jax.encoded.pools import Encoded
from cosda_jax.kernels.softmax import most_likely
from cosda_jax.method import label_refinement, pseudo_labels
from cosda_jax.models.networks import Arrays
from cosda_jax.models.resize import resize_centred
from cosda_jax.models.spec import NetworkSpec

_SAMPLED_TOKENS = 2**14  # that decide the clusters, the shares and the thresholds
_STRIDE = 7  # between sampled pixels, which gives four to a patch
_MAX_FINAL_BIAS = 2.0  # in logits, so that a class of a few sampled pixels cannot run wild


class SampledPixels:
    """Evenly spaced pixels of some target tiles, from which a round's statistics are taken."""

    def __init__(self, spec: NetworkSpec, target: Sequence[Encoded]) -> None:
        count = max(_SAMPLED_TOKENS // target[0].tokens[..., 0].size, 1)
        self.spec, self.tiles = spec, [target[i] for i in spread_over(target, count)]
        self.inside = np.stack([_sparse(tile.label) != IGNORE for tile in self.tiles])
        self.inside |= not self.inside.any()  # a tiny image can lie between the sampled pixels

    def logits(self, decoder: Arrays) -> np.ndarray:
        """Returns a decoder's logits at the sampled pixels, as [tiles, rows, columns, C]."""
        decoder = jax.device_put(decoder)
        each = (tile_logits(self.spec, decoder, tile.tokens, tile.pixels) for tile in self.tiles)
        return np.stack([_sparse(np.asarray(logits)) for logits in each])

    def bias_for(self, decoder: Arrays, shares: np.ndarray) -> np.ndarray:
        """Returns what to add to a decoder's logits, so that it predicts these class shares."""
        logits = self.logits(decoder)[self.inside]
        return label_refinement.bias_for_shares(logits, shares, _MAX_FINAL_BIAS)


def with_pseudo_labels(
    decoder: Arrays,
    logits: np.ndarray,
    shares: np.ndarray,
    sample: SampledPixels,
    target: Sequence[Encoded],
    left_out: Sequence[int] = (),
) -> list[Encoded]:
    """Labels the target's tiles with `decoder`, which gives `logits` on the sample.

    Its logits are smoothed over clusters of similar tokens, and biased so that the classes get
    `shares` of the pixels. Pixels under their class's median confidence become void, and so do
    those that were void in the tile's own label, which marks padding and no-data. The classes
    in `left_out` get no labels.
    """
    spec, inside, classes = sample.spec, sample.inside, len(shares)
    decoder = jax.device_put(decoder)
    tokens = np.stack([tile.tokens for tile in sample.tiles])
    by_patch = np.asarray(_patch_probabilities(logits, tokens.shape[1:3]))
    has_data = inside.reshape(len(inside), -1, 2, tokens.shape[2], 2).any((2, 4))
    clusters = label_refinement.TokenClusters(tokens[has_data], by_patch[has_data])
    logits = np.asarray(_shifted(logits, clusters.shifts(tokens)))
    bias = label_refinement.bias_for_shares(logits[inside], shares)
    winners, confidence = (np.asarray(x)[inside] for x in _decided(logits, bias))
    histogram = pseudo_labels.confidence_histogram(winners, confidence, classes)
    thresholds = pseudo_labels.median_thresholds(histogram)
    thresholds[list(left_out)] = np.inf

    def labelled(index: int) -> Encoded:
        tile = target[index]
        logits = tile_logits(spec, decoder, tile.tokens, tile.pixels)[None]
        shifted = _shifted(logits, clusters.shifts(tile.tokens)[None])
        winners, confidence = jax.device_get(_decided(shifted, bias))
        (label,) = pseudo_labels.keep_confident(winners, confidence, thresholds)
        return tile._replace(label=np.where(tile.label == IGNORE, tile.label, label))

    # In two threads, one tile's clusters are looked up while the device decodes another.
    return list(prefetched(labelled, range(len(target)), 2))


def labelled_shares(tiles: Sequence[Encoded], num_classes: int) -> np.ndarray:
    """Returns each class's share of the labelled pixels. As in the target, no border counts."""
    counts = np.zeros(num_classes)
    for tile in tiles:
        border = no_data_mask(Image.fromarray(tile.pixels))
        label = tile.label if border is None else np.where(border, np.uint8(IGNORE), tile.label)
        counts += count_values(label)[:num_classes]
    return counts / max(counts.sum(), 1)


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
