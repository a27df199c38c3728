"""A frozen encoder, and the decoders that share its tokens."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cosda_jax.evaluation.segmenter import Segmenter
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.kernels.softmax import plain_class_planes_softmax
from cosda_jax.models.networks import Arrays, Network, bind, bound_head
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.models.table import BACKBONES


class Encoder:
    """Encodes tiles on this process's first device.

    It takes one tile at a time, so a tile's tokens cannot depend on which others were due.
    """

    def __init__(self, spec: NetworkSpec, arrays: Mapping[str, Any], dtype: str) -> None:
        self.spec, self.arrays = spec, dict(arrays)
        self.patch = BACKBONES[spec.backbone].patch
        self._placed = jax.device_put(self.arrays)
        self._encode = jit_encode(spec, dtype, jax.default_backend())

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """Returns the tokens of a tile, [rows, columns, channels] in float32."""
        return np.asarray(self._encode(self._placed, pixels[None]))[0]


def tile_logits(
    spec: NetworkSpec, decoder: Arrays, tokens: np.ndarray, pixels: np.ndarray
) -> Array:
    """Decodes one tile's tokens and pixels into logits [H, W, C]."""
    return jit_decode(spec, jax.default_backend())(decoder, tokens.astype(np.float32), pixels)


class DecodersSegmenter(Segmenter):
    """Predicts with several decoders, and encodes each window once for all of them.

    `predict_all` yields each request once for each decoder, in their order.
    """

    def __init__(self, encoder: Encoder, decoders: Sequence[Arrays]) -> None:
        super().__init__(encoder.spec, {}, jax.local_devices()[:1])
        self._encoder, self._decoders, self.heads = encoder, jax.device_put(decoders), len(decoders)

    def _network(self, images: Array) -> Array:
        encoded = [(self._encoder(tile), tile) for tile in np.asarray(images)]
        logits = [tile_logits(self.spec, own, *tile) for tile in encoded for own in self._decoders]
        return jax.jit(plain_class_planes_softmax)(jnp.stack(logits))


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
