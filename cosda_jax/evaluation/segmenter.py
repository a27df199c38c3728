"""A trained network, ready to predict on this process's devices."""

import functools
import itertools
import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from PIL import Image

from cosda_jax import devices
from cosda_jax.data.pictures import resize_photo
from cosda_jax.errors import CosdaError
from cosda_jax.kernels.softmax import most_likely
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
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


def load(path: str | os.PathLike[str]) -> "Segmenter":
    """Load a work directory's newest checkpoint, one checkpoint, or a converted folder."""
    checkpoint = store.read_network(Path(path))
    if not checkpoint.trained_head:
        _log.warning("%s has a new, untrained head: its predictions mean nothing yet.", path)
    return Segmenter(checkpoint.spec, checkpoint.network_arrays)


class Segmenter:
    def __init__(self, spec: NetworkSpec, arrays: Mapping[str, np.ndarray]) -> None:
        self.spec = spec
        self._mesh = devices.batch_mesh(jax.local_devices())
        self._arrays = jax.device_put(dict(arrays), devices.replicated(self._mesh))

    @property
    def class_names(self) -> tuple[str, ...]:
        return self.spec.classes.names

    def logits(self, images: Any) -> Array:
        """uint8 RGB [N, H, W, 3] -> float32 [N, H, W, C], with no resizing."""
        return _logits(self.spec, self._arrays, _checked(images, "[N, H, W, 3]", 4))

    def predict(self, image: Any) -> np.ndarray:
        """uint8 RGB [H, W, 3] or a Pillow image, of any size -> uint8 class ids [H, W]."""
        if not isinstance(image, Image.Image):
            image = Image.fromarray(np.asarray(_checked(image, "[H, W, 3]", 3)))
        ((_, prediction),) = self.answer([(None, self.request(image.convert("RGB")))])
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
        scores = network_scores(self.spec, self._arrays, jax.device_put(pixels, sharding))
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
    return networks.bind(networks.build(spec), arrays)(images, Mode()).logits


@functools.partial(jax.jit, static_argnums=0)
def network_scores(spec: NetworkSpec, arrays: Arrays, images: Array) -> Array:
    return networks.bind(networks.build(spec), arrays)(images, Mode()).scores


@functools.partial(jax.jit, static_argnums=3)
def decide_tile(scores: Array, shapes: Array, corner: Array, confidence: bool) -> tuple:
    """One tile of each image's prediction, after upsampling its scores to its own shape."""
    logits = jax.vmap(lambda x, shape: upsampled_window(x, shape, corner, TILE))(scores, shapes)
    classes, probabilities = most_likely(logits)
    return classes, probabilities if confidence else jnp.zeros((len(scores), 0, 0))


def _checked(images: Any, shape: str, rank: int) -> Any:
    images = images if isinstance(images, Array) else np.asarray(images)
    if images.dtype != np.uint8 or images.ndim != rank or images.shape[-1] != 3 or not images.size:
        raise CosdaError(
            f"Expected uint8 RGB of shape {shape}, not {images.dtype} {images.shape}. "
            "Pass pixels from 0 to 255, channels last; the network normalises them itself."
        )
    return images
