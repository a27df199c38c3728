"""Makes a round's pseudo-labels for whole tiles of the target."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from cosda_jax.classes import IGNORE
from cosda_jax.data.feeding.no_data import no_data_mask
from cosda_jax.data.pictures.pixels import count_values, image_of
from cosda_jax.data.prefetch import spread_over
from cosda_jax.encoded.cache import digest
from cosda_jax.encoded.encoder import tile_logits
from cosda_jax.encoded.pools import Encoded
from cosda_jax.encoded.threads import in_two_threads
from cosda_jax.kernels.softmax import most_likely
from cosda_jax.method import label_refinement, pseudo_labels
from cosda_jax.models.networks import Arrays
from cosda_jax.models.resize import resize_centred
from cosda_jax.models.spec import NetworkSpec

_SAMPLED_TOKENS = 2**14  # that decide the clusters, the shares and the thresholds
_STRIDE = 7  # between sampled pixels, which gives four to a patch
_MAX_FINAL_BIAS = 2.0  # in logits, so that a class of a few sampled pixels cannot run wild


class SampledPixels:
    """Evenly spaced pixels of some target tiles, from which a round's statistics are taken.

    It remembers what does not change between rounds that have the same target tiles.
    """

    def __init__(self, spec: NetworkSpec, target: Sequence[Encoded]) -> None:
        count = max(_SAMPLED_TOKENS // target[0].tokens[..., 0].size, 1)
        self.spec, self.target, self._picks = spec, target, spread_over(target, count)
        self.tiles, self._known = [target[i] for i in self._picks], dict[str, np.ndarray]()
        self.inside = np.stack([_sparse(tile.label) != IGNORE for tile in self.tiles])
        self.inside |= not self.inside.any()  # a tiny image can lie between the sampled pixels
        rows, columns, _ = target[0].tokens.shape
        self._has_data = self.inside.reshape(-1, rows, 2, columns, 2).any((2, 4))  # by patch

    def logits(self, decoder: Arrays) -> np.ndarray:
        """Returns a decoder's logits at the sampled pixels, as [tiles, rows, columns, C]."""

        def of_tile(tile: Encoded) -> np.ndarray:
            return _sparse(np.asarray(tile_logits(self.spec, placed, tile.tokens, tile.pixels)))

        if (key := digest(decoder)) not in self._known:  # every round asks about the first stage
            placed = jax.device_put(decoder)
            self._known[key] = np.stack(in_two_threads(of_tile, self.tiles))
        return self._known[key]

    def cluster_shifts(self, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns what each token's cluster adds to its logits, in the sample and in the target.

        Both are [tiles, rows, columns, C], and follow from the `logits` at the sampled pixels.
        """
        clusters, nearest = self._clusters
        by_patch = np.asarray(_patch_probabilities(logits, self._has_data.shape[1:]))
        shifts = clusters.shifts(by_patch[self._has_data])[nearest]
        return shifts[self._picks], shifts

    @functools.cached_property
    def _clusters(self) -> tuple[label_refinement.TokenClusters, np.ndarray]:
        """The clusters of the sample's tokens, and the nearest one to each of the target's."""
        tokens = np.stack([tile.tokens for tile in self.tiles])[self._has_data]
        clusters = label_refinement.TokenClusters(tokens)
        return clusters, np.stack([clusters.nearest(tile.tokens) for tile in self.target])

    def bias_for(self, decoder: Arrays, shares: np.ndarray) -> np.ndarray:
        """Returns what to add to a decoder's logits, so that it predicts these class shares."""
        logits = self.logits(decoder)[self.inside]
        return label_refinement.bias_for_shares(logits, shares, _MAX_FINAL_BIAS)


def with_pseudo_labels(
    decoder: Arrays, shares: np.ndarray, sample: SampledPixels, left_out: Sequence[int] = ()
) -> list[Encoded]:
    """Labels the target's tiles with `decoder`.

    Its logits are smoothed over clusters of similar tokens, and biased so that the classes get
    `shares` of the pixels. Pixels under their class's median confidence become void, and so do
    those that were void in the tile's own label, which marks padding and no-data. The classes
    in `left_out` get no labels.
    """
    spec, inside, classes = sample.spec, sample.inside, len(shares)
    logits, decoder = sample.logits(decoder), jax.device_put(decoder)
    sampled_shifts, shifts = sample.cluster_shifts(logits)
    logits = np.asarray(_shifted(logits, sampled_shifts))
    bias = label_refinement.bias_for_shares(logits[inside], shares)
    winners, confidence = (np.asarray(x)[inside] for x in _decided(logits, bias))
    histogram = pseudo_labels.confidence_histogram(winners, confidence, classes)
    thresholds = pseudo_labels.median_thresholds(histogram)
    thresholds[list(left_out)] = np.inf

    def labelled(index: int) -> Encoded:
        tile = sample.target[index]
        logits = tile_logits(spec, decoder, tile.tokens, tile.pixels)
        winners, confidence = jax.device_get(_decided_in_tile(logits, shifts[index], bias))
        (label,) = pseudo_labels.keep_confident(winners, confidence, thresholds)
        return tile._replace(label=np.where(tile.label == IGNORE, tile.label, label))

    return in_two_threads(labelled, range(len(sample.target)))


def labelled_shares(tiles: Sequence[Encoded], num_classes: int) -> np.ndarray:
    """Returns each class's share of the labelled pixels. As in the target, no border counts."""
    counts = np.zeros(num_classes)
    for tile in tiles:
        border = no_data_mask(image_of(tile.pixels))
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


@jax.jit
def _decided_in_tile(logits: Array, shifts: Array, bias: Array) -> tuple[Array, Array]:
    return _decided(_shifted(logits[None], shifts[None]), bias)
