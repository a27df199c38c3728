"""A trained network, ready to predict on this process's devices."""

import dataclasses
import functools
import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from PIL import Image

from cosda_jax import devices
from cosda_jax.data.pictures.pixels import resize_photo, scaled_size
from cosda_jax.evaluation import windows
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.kernels.softmax import most_likely
from cosda_jax.method.self_training import with_mirror
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.resize import upsampled_window
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.weights import store

# Outputs are made in tiles, so any size takes one compilation and bounded device memory.
TILE = (256, 512)
# Small windows go to a device several at a time, up to these.
_WINDOW_PIXELS, _MOST_WINDOWS = 2**17, 4

_log = logging.getLogger(__name__)

_Tag = TypeVar("_Tag")
# Waits for work that is under way on the devices, and returns its answers.
_Fetch = Callable[[], Iterable]


class Request(NamedTuple):
    pixels: np.ndarray  # at the size that the network sees
    shape: tuple[int, ...]  # height and width of the answer


class Prediction(NamedTuple):
    classes: np.ndarray
    confidence: np.ndarray  # empty unless asked for


def load_segmenter(path: Path, mirror: bool = False, bands: tuple[int, ...] = ()) -> "Segmenter":
    """`bands` stand in for those that the checkpoint remembers."""
    checkpoint = store.read_network(path)
    if not checkpoint.trained_head:
        _log.warning("%s has a new, untrained head: its predictions mean nothing yet.", path)
    spec = dataclasses.replace(checkpoint.spec, bands=bands or checkpoint.spec.bands)
    return Segmenter(spec, checkpoint.network_arrays, mirror=mirror)


class Segmenter:
    def __init__(
        self,
        spec: NetworkSpec,
        arrays: Mapping[str, Any],
        local_devices: Sequence[Any] = (),
        mirror: bool = False,
    ) -> None:
        self.spec, self.mirror = spec, mirror
        self._mesh = devices.batch_mesh(local_devices or jax.local_devices())
        self._arrays = jax.device_put(dict(arrays), devices.replicated(self._mesh))

    def logits(self, images: Any) -> Array:
        return _logits(self.spec, self._arrays, images)

    def predict(self, image: Image.Image) -> np.ndarray:
        ((_, prediction),) = self.answer([(None, self.request(image))])
        return prediction.classes

    def seen_size(self, image: Image.Image) -> tuple[int, ...]:
        return scaled_size(image.size, self.spec.scale) if self.spec.scale else self.spec.input_size

    def request(self, image: Image.Image, shape: tuple[int, ...] = ()) -> Request:
        return Request(resize_photo(image, self.seen_size(image)), shape or image.size[::-1])

    def answer(
        self, requests: Iterable[tuple[_Tag, Request]], *, confidence: bool = False
    ) -> Iterator[tuple[_Tag, Prediction]]:
        """Predict in order, on every device, with the next batch already under way."""
        if self.spec.scale:
            return ((tag, self._in_windows(request, confidence)) for tag, request in requests)
        return _one_ahead(lambda group: self._launch(group, confidence), requests, self._mesh.size)

    def _in_windows(self, request: Request, confidence: bool) -> Prediction:
        window, size = self.spec.input_size[::-1], request.pixels.shape[:2]
        count = self._mesh.size * min(max(_WINDOW_PIXELS // math.prod(window), 1), _MOST_WINDOWS)
        network = jit_probabilities(self.spec, self.mirror, jax.default_backend())

        def launch(group: list[np.ndarray]) -> _Fetch:
            batch = np.stack(group + group[-1:] * (count - len(group)))
            answers = network(
                self._arrays, jax.device_put(batch, devices.batch_sharded(self._mesh))
            )
            return lambda: np.asarray(answers)[: len(group)]

        answers = _one_ahead(launch, windows.cut(request.pixels, *window), count)
        strips = windows.resized_rows(
            windows.blended_rows(answers, size, window), size, request.shape
        )
        classes = np.empty(request.shape, np.uint8)
        highest, top = np.empty(request.shape if confidence else (0, 0), np.float32), 0
        for strip in strips:
            classes[top : top + len(strip)] = strip.argmax(-1)
            if confidence:
                highest[top : top + len(strip)] = strip.max(-1)
            top += len(strip)
        return Prediction(classes, highest)

    def _launch(self, group: list[tuple[_Tag, Request]], confidence: bool) -> _Fetch:
        requests = [request for _, request in group]
        requests += requests[-1:] * (self._mesh.size - len(group))  # their answers are dropped
        pixels, shapes = (np.array(part) for part in zip(*requests, strict=True))
        sharding = devices.batch_sharded(self._mesh)
        scores = jit_scores(self.spec, self.mirror, jax.default_backend())(
            self._arrays, jax.device_put(pixels, sharding)
        )
        tops, lefts = (range(0, n, side) for n, side in zip(shapes.max(0), TILE, strict=True))
        tiles = [
            [decide_tile(scores, shapes, np.array([top, left]), confidence) for left in lefts]
            for top in tops
        ]

        def fetch() -> Iterator[tuple[_Tag, Prediction]]:
            fetched = jax.device_get(tiles)
            maps = [np.block([[tile[part] for tile in row] for row in fetched]) for part in (0, 1)]
            for index, (tag, (_, (height, width))) in enumerate(group):
                yield tag, Prediction(*(whole[index, :height, :width] for whole in maps))

        return fetch


@functools.partial(jax.jit, static_argnums=0)
def _logits(spec: NetworkSpec, arrays: Arrays, images: Array) -> Array:
    """Without compiler options, which a caller's own `jit` would refuse."""
    return forward(spec, arrays, images, Mode())[0].logits


@functools.cache
def jit_scores(spec: NetworkSpec, mirror: bool, platform: str) -> Any:
    def scores(arrays: Arrays, images: Array) -> Array:
        return _pass(spec, mirror, "scores", arrays, images)

    return jax.jit(scores, compiler_options=compiler_options(platform))


@functools.cache
def jit_probabilities(spec: NetworkSpec, mirror: bool, platform: str) -> Any:
    def probabilities(arrays: Arrays, images: Array) -> Array:
        return jax.nn.softmax(_pass(spec, mirror, "logits", arrays, images))

    return jax.jit(probabilities, compiler_options=compiler_options(platform))


def _pass(spec: NetworkSpec, mirror: bool, field: str, arrays: Arrays, images: Array) -> Array:
    def of(images: Array) -> Array:
        return getattr(forward(spec, arrays, images, Mode())[0], field)

    return with_mirror(of(images), of(images[:, :, ::-1])) if mirror else of(images)


def _one_ahead(launch: Callable[[list], _Fetch], items: Iterable, count: int) -> Iterator:
    """Each group is launched before the last one is fetched, so the devices never wait."""
    remaining = iter(items)
    fetch: _Fetch | None = None
    while group := list(itertools.islice(remaining, count)):
        fetch_next = launch(group)
        if fetch:
            yield from fetch()
        fetch = fetch_next
    if fetch:
        yield from fetch()


@functools.partial(jax.jit, static_argnums=3)
def decide_tile(scores: Array, shapes: Array, corner: Array, confidence: bool) -> tuple:
    """One tile of each image's prediction, after upsampling its scores to its own shape."""
    logits = jax.vmap(lambda x, shape: upsampled_window(x, shape, corner, TILE))(scores, shapes)
    classes, probabilities = most_likely(logits)
    return classes, probabilities if confidence else jnp.zeros((len(scores), 0, 0))
