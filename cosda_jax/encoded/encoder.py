"""A frozen encoder, and the decoders that share its tokens."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cosda_jax.inference.batching import inputs_per_device
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.kernels.precision import usable_dtype
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.kernels.softmax import most_likely, plain_class_planes_softmax
from cosda_jax.models.networks import Arrays, Network, bind, bound_head
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.models.table import BACKBONES


class Encoder:
    """Encodes tiles on this process's first device.

    All batches have one size, so a tile's tokens cannot depend on which others were due.
    """

    def __init__(self, spec: NetworkSpec, arrays: Mapping[str, Any], dtype: str) -> None:
        self.spec, self.arrays, self.dtype = spec, dict(arrays), usable_dtype(dtype)
        self.patch, platform = BACKBONES[spec.backbone].patch, jax.default_backend()
        self.batch_size = tiles_per_batch(spec.input_size, platform)
        self._placed = jax.device_put(self.arrays)
        self._encode = jit_encode(spec, self.dtype, platform)

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """Returns the tokens of one tile, [rows, columns, channels] in float32."""
        return self.encode_all([pixels])[0]

    def encode_all(self, tiles: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Returns each tile's tokens. A last batch is filled up with copies."""
        tokens: list[np.ndarray] = []
        for start in range(0, len(tiles), self.batch_size):
            batch = [tiles[min(start + n, len(tiles) - 1)] for n in range(self.batch_size)]
            tokens += list(np.asarray(self._encode(self._placed, np.stack(batch))))
        return tokens[: len(tiles)]

    def in_dtype(self, dtype: str) -> "Encoder":
        """Returns an encoder with the same weights, which computes in `dtype`."""
        other = copy.copy(self)
        other.dtype = usable_dtype(dtype)
        other._encode = jit_encode(self.spec, other.dtype, jax.default_backend())
        return other


def tiles_per_batch(size: tuple[int, ...], platform: str) -> int:
    """Returns how many tiles are encoded together. A CPU gains nothing from more than one."""
    return 1 if platform == "cpu" else inputs_per_device(size, platform)


def tile_logits(
    spec: NetworkSpec, decoder: Arrays, tokens: np.ndarray, pixels: np.ndarray
) -> Array:
    """Decodes one tile's tokens and pixels into logits [H, W, C]."""
    return jit_decode(spec, jax.default_backend())(decoder, tokens.astype(np.float32), pixels)


def tile_classes(
    spec: NetworkSpec, decoder: Arrays, tokens: np.ndarray, pixels: np.ndarray
) -> np.ndarray:
    """Decodes one tile into class indices [H, W]."""
    return np.asarray(jax.jit(most_likely)(tile_logits(spec, decoder, tokens, pixels)[None])[0][0])


class DecodersSegmenter(Segmenter):
    """Predicts with several decoders, and encodes each window once for all of them.

    `predict_all` yields each request once for each decoder, in their order.
    """

    def __init__(self, encoder: Encoder, decoders: Sequence[Arrays]) -> None:
        super().__init__(encoder.spec, {}, jax.local_devices()[:1])
        self._encoder, self._decoders, self.heads = encoder, jax.device_put(decoders), len(decoders)

    def _network(self, images: Array) -> Array:
        tiles = list(np.asarray(images))
        encoded = zip(self._encoder.encode_all(tiles), tiles, strict=True)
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
