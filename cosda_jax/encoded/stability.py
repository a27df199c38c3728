"""Checks how stable predictions are on a sample of target tiles, which takes no labels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.encoded.cache import digest
from cosda_jax.encoded.encoder import Encoder, tile_logits
from cosda_jax.encoded.pools import Encoded
from cosda_jax.encoded.threads import in_two_threads
from cosda_jax.kernels.softmax import most_likely
from cosda_jax.method.consistency import (
    agreement_counts,
    class_agreement,
    mirror_and_shift,
    undo_mirror_and_shift,
)
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import NetworkSpec

# Takes a tile's tokens and pixels, and gives each pixel's class.
Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Stability(NamedTuple):
    """One network's predictions on a sample, and how they agree with those on the mirrors."""

    predictions: list[np.ndarray]  # void on padding and no-data
    counts: np.ndarray  # [tiles, C, C], as `agreement_counts` gives them

    @property
    def agreement(self) -> np.ndarray:
        """Each class's kappa between the tiles and their mirrors."""
        return class_agreement(self.counts.sum(0))


class MirroredTiles:
    """Target tiles, each with a copy that is mirrored and shifted by half a patch."""

    def __init__(self, encoder: Encoder, named_tiles: Sequence[tuple[str, Encoded]]) -> None:
        self.names, self.tiles = zip(*named_tiles, strict=True)
        self._shift, self._classes = encoder.patch // 2, len(encoder.spec.classes)
        pixels = [mirror_and_shift(tile.pixels, self._shift) for tile in self.tiles]
        self._mirrors = list(zip(encoder.encode_all(pixels), pixels, strict=True))
        self._known: dict[str, Stability] = {}  # every round asks about the first stage

    def stability_of(self, spec: NetworkSpec, decoder: Arrays) -> Stability:
        """Predicts each tile and its copy with a decoder, and counts where they agree."""

        def predict(tokens: np.ndarray, pixels: np.ndarray) -> np.ndarray:
            logits = tile_logits(spec, placed, tokens, pixels)
            return np.asarray(jax.jit(most_likely)(logits[None])[0][0])

        if (key := digest(jax.device_get(decoder))) not in self._known:
            placed = jax.device_put(decoder)
            self._known[key] = self.stability(predict)
        return self._known[key]

    def stability(self, predict: Predict) -> Stability:
        """Predicts each tile and its copy, and counts where they agree."""

        def compare(index: int) -> tuple[np.ndarray, np.ndarray]:
            tile = self.tiles[index]
            own, other = predict(tile.tokens, tile.pixels), predict(*self._mirrors[index])
            other, counted = undo_mirror_and_shift(other, self._shift), tile.label != IGNORE
            prediction = np.where(counted, own, IGNORE).astype(np.uint8)
            counted[-self._shift :] = counted[:, : self._shift] = False  # the shift wrapped these
            return prediction, agreement_counts(own[counted], other[counted], self._classes)

        predictions, counts = zip(*in_two_threads(compare, range(len(self.tiles))), strict=True)
        return Stability(list(predictions), np.array(counts))
