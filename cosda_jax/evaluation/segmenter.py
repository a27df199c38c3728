"""A trained network, ready to predict on this process's devices."""

import functools
import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from PIL import Image

from cosda_jax import devices
from cosda_jax.data.pictures.pixels import resize_photo
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.kernels.softmax import most_likely
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.resize import upsampled_window
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.weights import store

# Outputs are made in tiles, so any size takes one compilation and bounded device memory.
TILE = (256, 512)

_log = logging.getLogger(__name__)

_Tag = TypeVar("_Tag")


class Request(NamedTuple):
    pixels: np.ndarray  # at the network's input size
    shape: tuple[int, ...]  # height and width of the answer


class Prediction(NamedTuple):
    classes: np.ndarray
    confidence: np.ndarray  # empty unless asked for


def load_segmenter(path: Path) -> "Segmenter":
    checkpoint = store.read_network(path)
    if not checkpoint.trained_head:
        _log.warning("%s has a new, untrained head: its predictions mean nothing yet.", path)
    return Segmenter.of(checkpoint)


class Segmenter:
    def __init__(self, spec: NetworkSpec, arrays: Mapping[str, np.ndarray]) -> None:
        self.spec = spec
        self._mesh = devices.batch_mesh(jax.local_devices())
        self._arrays = jax.device_put(dict(arrays), devices.replicated(self._mesh))

    @classmethod
    def of(cls, checkpoint: store.Checkpoint) -> "Segmenter":
        return cls(checkpoint.spec, checkpoint.network_arrays)

    def logits(self, images: Any) -> Array:
        return _logits(self.spec, self._arrays, images)

    def predict(self, image: Image.Image) -> np.ndarray:
        ((_, prediction),) = self.answer([(None, self.request(image))])
        return prediction.classes

    def request(self, image: Image.Image, shape: tuple[int, ...] = ()) -> Request:
        return Request(resize_photo(image, self.spec.input_size), shape or image.size[::-1])

    def answer(
        self, requests: Iterable[tuple[_Tag, Request]], *, confidence: bool = False
    ) -> Iterator[tuple[_Tag, Prediction]]:
        """Predict in order, one image per device, with the next batch already under way."""
        remaining = iter(requests)
        pending: Iterable[tuple[_Tag, Prediction]] = ()
        while group := list(itertools.islice(remaining, self._mesh.size)):
            launched = self._launch(group, confidence)
            yield from pending
            pending = launched
        yield from pending

    def _launch(
        self, group: list[tuple[_Tag, Request]], confidence: bool
    ) -> Iterator[tuple[_Tag, Prediction]]:
        requests = [request for _, request in group]
        requests += requests[-1:] * (self._mesh.size - len(group))  # their answers are dropped
        pixels, shapes = (np.array(part) for part in zip(*requests, strict=True))
        sharding = devices.batch_sharded(self._mesh)
        scores = jit_scores(self.spec, jax.default_backend())(
            self._arrays, jax.device_put(pixels, sharding)
        )
        tops, lefts = (range(0, n, side) for n, side in zip(shapes.max(0), TILE, strict=True))
        tiles = [
            [decide_tile(scores, shapes, np.array([top, left]), confidence) for left in lefts]
            for top in tops
        ]

        def collect() -> Iterator[tuple[_Tag, Prediction]]:
            fetched = jax.device_get(tiles)
            maps = [np.block([[tile[part] for tile in row] for row in fetched]) for part in (0, 1)]
            for index, (tag, (_, (height, width))) in enumerate(group):
                yield tag, Prediction(*(whole[index, :height, :width] for whole in maps))

        return collect()


@functools.partial(jax.jit, static_argnums=0)
def _logits(spec: NetworkSpec, arrays: Arrays, images: Array) -> Array:
    """Without compiler options, which a caller's own `jit` would refuse."""
    return forward(spec, arrays, images, Mode())[0].logits


@functools.cache
def jit_scores(spec: NetworkSpec, platform: str) -> Any:
    def scores(arrays: Arrays, images: Array) -> Array:
        return forward(spec, arrays, images, Mode())[0].scores

    return jax.jit(scores, compiler_options=compiler_options(platform))


@functools.partial(jax.jit, static_argnums=3)
def decide_tile(scores: Array, shapes: Array, corner: Array, confidence: bool) -> tuple:
    """One tile of each image's prediction, after upsampling its scores to its own shape."""
    logits = jax.vmap(lambda x, shape: upsampled_window(x, shape, corner, TILE))(scores, shapes)
    classes, probabilities = most_likely(logits)
    return classes, probabilities if confidence else jnp.zeros((len(scores), 0, 0))
