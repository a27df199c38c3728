"""Loads the models under review."""

import functools
from pathlib import Path

import jax

from cosda_jax.data.pictures.multiband import AnyImage
from cosda_jax.encoded.cache import Cache, digest
from cosda_jax.encoded.encoder import DecodersSegmenter, Encoder
from cosda_jax.inference.deciding import Prediction
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.models.heads.light import LightDecoder
from cosda_jax.models.networks import backbone_part, head_part
from cosda_jax.models.table import HEADS
from cosda_jax.weights.store import Checkpoint


class Model:
    """One of a run's networks."""

    def __init__(self, path: Path, checkpoint: Checkpoint, dtype: str, cache: Cache) -> None:
        self.path, self.spec, self.arrays = path, checkpoint.spec, checkpoint.network_arrays
        self.step, self.decoder = checkpoint.step, head_part(self.arrays)
        self.has_frozen_encoder = issubclass(HEADS[self.spec.head], LightDecoder)
        self._dtype, self._cache = dtype, cache

    @functools.cached_property
    def digest(self) -> str:
        """A short text that changes whenever the weights do."""
        return digest(self.arrays)

    @functools.cached_property
    def encoder(self) -> Encoder:
        return Encoder(self.spec, backbone_part(self.arrays), self._dtype, self._cache)

    @functools.cached_property
    def segmenter(self) -> Segmenter:
        if self.has_frozen_encoder:
            return DecodersSegmenter(self.encoder, [self.decoder])
        return self.uncached_segmenter

    @functools.cached_property
    def uncached_segmenter(self) -> Segmenter:
        """Predicts what is seen only once, whose tokens are not worth keeping."""
        return Segmenter(self.spec, self.arrays, jax.local_devices()[:1])


def predict(
    segmenter: Segmenter, image: AnyImage, size: tuple[int, ...] = (), confidence: bool = False
) -> Prediction:
    """Predicts one image at a width and height, or else at its own."""
    requests = [(None, segmenter.request(image, size[::-1]))]
    ((_, prediction),) = segmenter.predict_all(requests, confidence=confidence)
    return prediction
