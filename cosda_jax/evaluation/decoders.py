"""One frozen encoder under several decoders, so that an image is encoded once for all of them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from PIL import Image

from cosda_jax.data.pictures.pixels import resize_photo, scaled_size
from cosda_jax.evaluation import windows
from cosda_jax.evaluation.blending import Band, Blend
from cosda_jax.evaluation.tiles import Prediction
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.kernels.softmax import plain_class_planes_softmax
from cosda_jax.models.networks import Arrays, Network, bind, bound_head
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.models.table import BACKBONES


class Encoder:
    """On this process's first device.

    It takes one tile at a time, so a tile's tokens cannot depend on which others were due.
    """

    def __init__(self, spec: NetworkSpec, arrays: Mapping[str, Any], dtype: str) -> None:
        self.spec, self.arrays = spec, dict(arrays)
        self.patch = BACKBONES[spec.backbone].patch
        self._placed = jax.device_put(self.arrays)
        self._encode = jit_encode(spec, dtype, jax.default_backend())

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """[rows, columns, channels] in float32."""
        return np.asarray(self._encode(self._placed, pixels[None]))[0]


def tile_logits(
    spec: NetworkSpec, decoder: Arrays, tokens: np.ndarray, pixels: np.ndarray
) -> Array:
    """[H, W, C]."""
    return jit_decode(spec, jax.default_backend())(decoder, tokens.astype(np.float32), pixels)


def segment(
    encoder: Encoder, decoders: Sequence[Arrays], image: Image.Image, shape: tuple[int, ...]
) -> np.ndarray:
    """[decoders, H, W] classes, from the windows that `Segmenter` would see."""
    spec = encoder.spec
    pixels = resize_photo(image, scaled_size(image.size, spec.scale))
    window, size = spec.input_size[::-1], pixels.shape[:2]
    bands = (Band(len(spec.classes), window, jax.local_devices()[0]) for _ in decoders)
    blends = [Blend(band, size, shape) for band in bands]
    predictions = [Prediction.blank(shape, confidence=False) for _ in decoders]
    for tile in windows.cut(pixels, *window):
        tokens = encoder(tile)
        for decoder, blend, prediction in zip(decoders, blends, predictions, strict=True):
            prediction.paste(blend.add(_softmax(tile_logits(spec, decoder, tokens, tile)), 0))
    return np.stack([prediction.classes for prediction in predictions])


@functools.cache
def jit_encode(spec: NetworkSpec, dtype: str, platform: str) -> Any:
    mode = Mode(dtype=dtype)

    def tokens(arrays: Arrays, images: Array) -> Array:
        own = {name.removeprefix("backbone."): array for name, array in arrays.items()}
        backbone = bind(Network(spec).backbone, own)
        return backbone.two_depths(images, mode).astype(jnp.float32)

    return jax.jit(tokens, compiler_options=compiler_options(platform))


@functools.cache
def jit_decode(spec: NetworkSpec, platform: str) -> Any:
    def logits(decoder: Arrays, tokens: Array, pixels: Array) -> Array:
        head = bound_head(spec, decoder)
        return head({head.patch: tokens[None]}, pixels[None], Mode())[0][0]

    return jax.jit(logits, compiler_options=compiler_options(platform))


@jax.jit
def _softmax(logits: Array) -> Array:
    return plain_class_planes_softmax(logits[None])
