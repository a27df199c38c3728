"""A frozen encoder, and the decoders that share its tokens."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cosda_jax.classes import CITYSCAPES
from cosda_jax.encoded.cache import Cache, digest
from cosda_jax.encoded.threads import in_two_threads
from cosda_jax.inference.batching import inputs_per_device
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.kernels.precision import has_fast_bfloat16, usable_dtype
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.kernels.softmax import plain_class_planes_softmax
from cosda_jax.models.networks import Arrays, Network, bind, bound_head
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.models.table import BACKBONES
from cosda_jax.settings import Settings


class Encoder:
    """Encodes tiles on this process's first device, unless the cache has their tokens.

    All batches have one size, so a tile's tokens cannot depend on which others were due.
    """

    def __init__(
        self, spec: NetworkSpec, arrays: Mapping[str, Any], dtype: str, cache: Cache | None = None
    ) -> None:
        self.spec, self.arrays, self.dtype = spec, dict(arrays), usable_dtype(dtype)
        self.patch = BACKBONES[spec.backbone].patch
        self.batch_size = tiles_per_batch(spec.input_size, jax.default_backend())
        self.weights_digest, self._cache = digest(arrays), cache
        self._placed = jax.device_put(prepared(arrays, self.dtype))
        # Without what only a decoder reads, so that runs share tokens and compilations.
        unread: Any = {"scale": 0, "pixel_size": 0, "channels": 3, "encoder_bands": ()}
        self._bare_spec = dataclasses.replace(spec, head="light", classes=CITYSCAPES, **unread)

    def encode_all(self, tiles: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Returns each tile's tokens, [rows, columns, channels] in float16."""
        bands = list(self.spec.encoder_bands)
        tiles = [compact(tile[..., bands] if bands else tile) for tile in tiles]
        # A key holds all that decides the tokens.
        identity = self._bare_spec, self.weights_digest, self.dtype, jax.default_backend()
        keys = [digest({str(identity): tile}) for tile in tiles]
        cache, size = self._cache, self.batch_size
        found = {key: own for key in keys if cache and (own := cache.get(key)) is not None}
        new = list({k: tile for k, tile in zip(keys, tiles, strict=True) if k not in found}.items())
        program = jit_encode(self._bare_spec, self.dtype, jax.default_backend())

        def encode(start: int) -> None:
            batch = [new[min(start + n, len(new) - 1)][1] for n in range(size)]  # with copies
            tokens = np.asarray(program(self._placed, np.stack(batch)).astype(jnp.float16))
            for (key, _), own in zip(new[start : start + size], tokens, strict=False):
                found[key] = own
                if cache:
                    cache.put(key, own)

        in_two_threads(encode, range(0, len(new), size))
        return [found[key] for key in keys]

    def tiles_in(self, tokens: int) -> int:
        """Returns how many tiles have so many tokens together, but at least one."""
        return max(tokens * self.patch**2 // math.prod(self.spec.input_size), 1)


def compact(pixels: np.ndarray) -> np.ndarray:
    """Returns pixels as pools hold them. Floats become float16, with 11 significant bits."""
    return pixels if pixels.dtype == np.uint8 else pixels.astype(np.float16, copy=False)


def encoding_dtype(settings: Settings) -> str:
    """Returns the type in which a run, and later its review, encodes tiles."""
    is_fast = settings.auto.cpu_bfloat16 and has_fast_bfloat16()
    return "bfloat16" if is_fast else settings.model.dtype


def tiles_per_batch(size: tuple[int, ...], platform: str) -> int:
    """Returns how many tiles are encoded together. A CPU gains nothing from more than one."""
    return 1 if platform == "cpu" else inputs_per_device(size, platform)


def tile_logits(
    spec: NetworkSpec, decoder: Arrays, tokens: np.ndarray, pixels: np.ndarray
) -> Array:
    """Decodes one tile's tokens and pixels into logits [H, W, C]."""
    return jit_decode(spec, jax.default_backend())(decoder, tokens, compact(pixels))


class DecodersSegmenter(Segmenter):
    """Predicts with several decoders, and encodes each window once for all of them.

    `predict_all` yields each request once for each decoder, in their order.
    """

    def __init__(self, encoder: Encoder, decoders: Sequence[Arrays]) -> None:
        super().__init__(encoder.spec, {}, jax.local_devices()[:1])
        self._encoder, self._decoders, self.heads = encoder, jax.device_put(decoders), len(decoders)

    def _network(self, images: Array) -> Array:
        tiles = list(np.asarray(images))
        each = itertools.product(
            zip(self._encoder.encode_all(tiles), tiles, strict=True), self._decoders
        )
        logits = in_two_threads(
            lambda pair: tile_logits(self.spec, pair[1], *pair[0]).block_until_ready(), each
        )
        return jax.jit(plain_class_planes_softmax)(jnp.stack(logits))


def prepared(arrays: Mapping[str, Any], dtype: str) -> Arrays:
    """Rounds and transposes the blocks' matrices once, which spares a sixth of every pass."""
    blocks = {name: x for name, x in arrays.items() if ".blocks." in name and x.ndim == 2}
    return dict(arrays) | {name: x.astype(dtype).T for name, x in blocks.items()}


@functools.cache
def jit_encode(spec: NetworkSpec, dtype: str, platform: str) -> Any:
    """Compiles the encoder: (`prepared` arrays, images) -> tokens."""
    mode = Mode(dtype=dtype)

    def tokens(arrays: Arrays, images: Array) -> Array:
        # Transpose the matrices back. Each layer transposes its own again, so XLA drops both.
        arrays = prepared(arrays, dtype)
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
