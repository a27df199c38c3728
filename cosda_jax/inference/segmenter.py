"""Predicts with a trained network on this process's devices."""

import dataclasses
import functools
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import gt
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cosda_jax import devices
from cosda_jax.data.pictures import scaling
from cosda_jax.data.pictures.bands import Bands, channels_of
from cosda_jax.data.pictures.pixels import AnyImage, resize_photo
from cosda_jax.errors import CosdaError
from cosda_jax.inference import batching, windows
from cosda_jax.inference.blending import Band, Blend
from cosda_jax.inference.deciding import Prediction, Tile, Wanted, decide
from cosda_jax.inference.probabilities import Receiver, match_argmax
from cosda_jax.kernels.precision import has_fast_bfloat16, usable_dtype
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.kernels.softmax import plain_class_planes_softmax
from cosda_jax.method.self_training import with_mirror
from cosda_jax.models.heads.light import LightDecoder
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.models.table import HEADS
from cosda_jax.weights import store

_Tag = TypeVar("_Tag")
_Decided = tuple[Prediction, list[Tile], tuple[Any, ...]]  # with the tags of its input


class Request(NamedTuple):
    """An image to predict."""

    pixels: np.ndarray  # at the size that the network sees
    shape: tuple[int, ...]  # height and width of the prediction
    probabilities: Receiver | None = None  # is given every class's, before the prediction ends


class _Output(NamedTuple):
    """Where one of the network's outputs goes."""

    wanted: Wanted
    blend: Blend | None  # if the image has several windows
    prediction: Prediction

    def is_like(self, other: "_Output") -> bool:
        """Tells whether it is a whole image's, and needs the same tiles as another."""
        size, shape, _, receiver = self.wanted
        return not self.blend and receiver is None and (size, shape) == other.wanted[:2]


class _Input(NamedTuple):
    """One input of the network: a resized image, or one of its windows."""

    pixels: np.ndarray
    outputs: list[_Output]  # one for each head
    tags: tuple[Any, ...]  # the request's, if this input is its last

    def held_pixels(self) -> int:
        return sum(own.prediction.classes.size for own in self.outputs) * len(self.tags)


def require_trained(checkpoint: store.Checkpoint, where: object) -> store.Checkpoint:
    """Returns the checkpoint, unless its head is new and would predict noise."""
    if not checkpoint.trained_head:
        raise CosdaError(
            f"{where} has a new, untrained head, so it cannot predict. Train it first, with --init "
            f"{where}. If the weights had a trained head, convert them with its --classes."
        )
    return checkpoint


def fastest_dtype(spec: NetworkSpec) -> str:
    """Returns bfloat16 for `auto`'s networks on a CPU with such units, and otherwise float32.

    Only matrix products gain from those units. The commands still default to float32, since
    bfloat16 can move an IoU by over 0.1 points.
    """
    gains = issubclass(HEADS[spec.head], LightDecoder) and has_fast_bfloat16()
    return "bfloat16" if gains else "float32"


def load_segmenter(
    path: Path, mirror: bool = False, bands: Bands = (), dtype: str = "float32"
) -> "Segmenter":
    """Loads a checkpoint. `bands`, if given, replace those that it remembers."""
    checkpoint = require_trained(store.read_network(path), path)
    spec = dataclasses.replace(checkpoint.spec, bands=bands or checkpoint.spec.bands)
    if channels_of(spec.bands) != spec.channels:
        count = spec.channels if spec.channels > 3 else "up to 3"
        raise CosdaError(f"{path} takes {count} bands, and --bands gives {len(bands)}.")
    return Segmenter(spec, checkpoint.network_arrays, mirror=mirror, dtype=dtype)


class Segmenter:
    """Turns images of any size into classes, whole or in overlapping windows.

    `dtype` is that of the network's arithmetic: float32 or bfloat16.
    """

    heads = 1  # predictions for each request

    def __init__(
        self,
        spec: NetworkSpec,
        arrays: Mapping[str, Any],
        local_devices: Sequence[Any] = (),
        mirror: bool = False,
        dtype: str = "float32",
    ) -> None:
        self.spec, self.mirror = spec, mirror
        self.dtype = usable_dtype(dtype)
        self._mesh = devices.batch_mesh(local_devices or jax.local_devices())
        self._first_device = self._mesh.devices.flat[0]  # which turns outputs into classes
        self._arrays = jax.device_put(dict(arrays), devices.replicated(self._mesh))

    @property
    def timed_images(self) -> int:
        """How many images a dry run should time, so that they fill whole batches."""
        batch = batching.inputs_per_device(self.spec.input_size, jax.default_backend())
        return max(2 * batch * self._mesh.size, 8)

    def fingerprint(self) -> str:
        """Sums up all that decides its predictions, apart from the machine."""
        sums = [zlib.crc32(np.asarray(own).tobytes()) for _, own in sorted(self._arrays.items())]
        return repr((self.spec, self.mirror, self.dtype, sums))

    def logits(self, images: Any) -> Array:
        """Runs the network on a batch as it is, with no resizing or windows."""
        return _logits(self.spec, Mode(dtype=self.dtype), self._arrays, images)

    def predict(self, image: AnyImage) -> np.ndarray:
        """Predicts one image's class indices, at its own size."""
        ((_, prediction),) = self.predict_all([(None, self.request(image))])
        return prediction.classes

    def probabilities(self, image: AnyImage) -> np.ndarray:
        """Predicts one image's float32 probabilities [H, W, C], whose argmax is `predict`."""
        whole = np.empty((image.height, image.width, len(self.spec.classes)), np.float32)
        request = self.request(image)._replace(probabilities=whole)
        ((_, prediction),) = self.predict_all([(None, request)])
        match_argmax(whole, prediction.classes)
        return whole

    def seen_size(self, image: AnyImage) -> tuple[int, ...]:
        """Returns the width and height to which an image is resized for the network."""
        scale, pixel_size = self.spec.scale, self.spec.pixel_size
        return scaling.seen_size(image, scale, pixel_size) if scale else self.spec.input_size

    def request(self, image: AnyImage, shape: tuple[int, ...] = ()) -> Request:
        """Resizes an image for `predict_all`. `shape` is the prediction's, if not the image's."""
        return Request(resize_photo(image, self.seen_size(image)), shape or image.size[::-1])

    def predict_all(
        self, requests: Iterable[tuple[_Tag, Request]], *, confidence: bool = False
    ) -> Iterator[tuple[_Tag, Prediction]]:
        """Predicts in order, on every device. Inputs of different requests share a batch.

        If `requests` raises an error, those before it are still predicted.
        """
        most = batching.inputs_per_device(self.spec.input_size, jax.default_backend())
        with batching.error_deferred(requests) as sound:
            inputs, per_device = self._inputs(sound, confidence), max(most // self.heads, 1)
            groups = batching.batches(inputs, _Input.held_pixels, per_device, self._mesh.size)
            for prediction, tiles, tags in self._decided(groups):
                prediction.paste(tiles)
                yield from ((tag, prediction) for tag in tags)

    def _network(self, images: Array) -> Array:
        """Returns `heads` consecutive outputs for each image."""
        network = jit_network(self.spec, self.mirror, jax.default_backend(), self.dtype)
        return network(self._arrays, images)

    def _inputs(
        self, requests: Iterable[tuple[Any, Request]], confidence: bool
    ) -> Iterator[_Input]:
        window, classes = self.spec.input_size[::-1], len(self.spec.classes)
        overlap = HEADS[self.spec.head].enough_overlap
        bands = [Band(classes, window, self._first_device, overlap) for _ in range(self.heads)]
        for tag, (pixels, shape, receiver) in requests:
            size = pixels.shape[:2] if self.spec.scale else ()
            parts = windows.cut(pixels, window, overlap) if size else iter([pixels])
            wanted, is_cut = Wanted(size, shape, confidence, receiver), any(map(gt, size, window))
            blends = (Blend(band, wanted) if is_cut else None for band in bands)
            outputs = [_Output(wanted, own, Prediction.blank(shape, confidence)) for own in blends]
            part = next(parts)
            for following in parts:
                yield _Input(part, outputs, ())
                part = following
            yield _Input(part, outputs, (tag,))

    def _decided(self, groups: Iterable[tuple[list[_Input], int]]) -> Iterator[_Decided]:
        """Queues a batch's tiles just before the next batch, and hands them on while that runs."""

        def network(batch: tuple[list[_Input], int]) -> Array:
            group, length = batch
            images = np.stack([own.pixels for own in group + group[-1:] * (length - len(group))])
            return self._network(jax.device_put(images, devices.batch_sharded(self._mesh)))

        decided: list[_Decided] = []
        is_one_cpu = self._mesh.size == 1 and self._first_device.platform == "cpu"
        for (group, _), outputs in batching.passes(network, groups, is_one_cpu):
            yield from decided
            decided = list(self._tiles_of(group, outputs))
        yield from decided

    def _tiles_of(self, group: list[_Input], outputs: Array) -> Iterator[_Decided]:
        """Goes device by device, since gathering the whole array would take it through the host."""
        shards = jax.device_put(outputs, devices.batch_sharded(self._mesh)).addressable_shards
        places = [(output, own.tags) for own in group for output in own.outputs]
        for shard in sorted(shards, key=lambda shard: shard.index[0].start or 0):
            part, own = jax.device_put(shard.data, self._first_device), places[shard.index[0]]
            tiles = _tiles_of_each([output for output, _ in own], part)
            yield from ((out.prediction, next(tiles), tags) for out, tags in own)


def _tiles_of_each(outputs: list[_Output], planes: Array) -> Iterator[list[Tile]]:
    """Decides a batch of like images together, since every call to a device takes time."""
    if len(outputs) == len(planes) and all(own.is_like(outputs[0]) for own in outputs):
        tiles = decide(planes, outputs[0].wanted)
        yield from ([tile._replace(image=image) for tile in tiles] for image in range(len(planes)))
        return
    for index, own in enumerate(outputs):
        if own.blend:
            yield own.blend.add(planes, index)
        else:
            yield decide(lax.dynamic_slice_in_dim(planes, index, 1), own.wanted)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _logits(spec: NetworkSpec, mode: Mode, arrays: Arrays, images: Array) -> Array:
    """Runs without compiler options, which a caller's own `jit` would refuse."""
    return forward(spec, arrays, images, mode)[0].logits


@functools.cache
def jit_network(spec: NetworkSpec, mirror: bool, platform: str, dtype: str = "float32") -> Any:
    """Compiles the pass that gives outputs [N, C, H, W].

    They are probabilities if windows are blended, and else logits before their last upsampling.
    """

    def scores(arrays: Arrays, images: Array) -> Array:
        output = forward(spec, arrays, images, Mode(dtype=dtype))[0]
        return (output.logits if spec.scale else output.scores).astype(jnp.float32)

    def outputs(arrays: Arrays, images: Array) -> Array:
        x = scores(arrays, images)
        x = with_mirror(x, scores(arrays, images[:, :, ::-1])) if mirror else x
        # The unrolled softmax would make a CPU's pass half as long again.
        return plain_class_planes_softmax(x) if spec.scale else jnp.moveaxis(x, -1, 1)

    return jax.jit(outputs, compiler_options=compiler_options(platform))
