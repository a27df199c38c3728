"""Loads the models under review, and keeps their encoder's tokens on disk."""

import contextlib
import functools
import hashlib
import os
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from cosda_jax.encoded.encoder import DecodersSegmenter, Encoder
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.models.heads.light import LightDecoder
from cosda_jax.models.networks import backbone_part, head_part
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.models.table import HEADS
from cosda_jax.weights.store import Checkpoint


class CachingEncoder(Encoder):
    """An encoder that keeps each tile's tokens in a folder, so that a review reopens quickly."""

    def __init__(self, spec: NetworkSpec, arrays: Mapping, dtype: str, folder: Path) -> None:
        super().__init__(spec, arrays, dtype)
        self.folder = folder / f"tokens-{digest(arrays)}"

    def encode_all(self, tiles: Sequence[np.ndarray]) -> list[np.ndarray]:
        paths = [self.folder / f"{digest({'pixels': tile})}.npy" for tile in tiles]
        tokens = {path: own for path in paths if (own := read_from_cache(path)) is not None}
        new = {path: tile for path, tile in zip(paths, tiles, strict=True) if path not in tokens}
        for path, own in zip(new, super().encode_all(list(new.values())), strict=True):
            tokens[path] = own.astype(np.float16)
            save_to_cache(path, tokens[path])
        return [tokens[path].astype(np.float32) for path in paths]


class Model:
    """One of a run's networks."""

    def __init__(self, path: Path, checkpoint: Checkpoint, dtype: str, cache: Path) -> None:
        self.path, self.spec, self.arrays = path, checkpoint.spec, checkpoint.network_arrays
        self.decoder = head_part(self.arrays)
        self.has_frozen_encoder = issubclass(HEADS[self.spec.head], LightDecoder)
        self._dtype, self._cache = dtype, cache

    @functools.cached_property
    def digest(self) -> str:
        """A short text that changes whenever the weights do."""
        return digest(self.arrays)

    @functools.cached_property
    def encoder(self) -> CachingEncoder:
        return CachingEncoder(self.spec, backbone_part(self.arrays), self._dtype, self._cache)

    @functools.cached_property
    def segmenter(self) -> Segmenter:
        if self.has_frozen_encoder:
            return DecodersSegmenter(self.encoder, [self.decoder])
        return self.uncached_segmenter

    @functools.cached_property
    def uncached_segmenter(self) -> Segmenter:
        """Predicts what is seen only once, whose tokens are not worth keeping."""
        return Segmenter(self.spec, self.arrays, jax.local_devices()[:1])


def digest(arrays: Mapping[str, np.ndarray]) -> str:
    """Hashes named arrays."""
    state = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        state.update(f"{name}{array.shape}".encode() + array.tobytes())
    return state.hexdigest()[:24]


def read_from_cache(path: Path) -> np.ndarray | None:
    with contextlib.suppress(OSError, ValueError, EOFError):
        return np.load(path)
    return None


def save_to_cache(path: Path, array: np.ndarray) -> None:
    """Saves what can be computed again. A full disk only costs that time."""
    scratch = path.with_name(f".{os.getpid()}-{threading.get_ident()}.npy")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(scratch, array)
        scratch.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            scratch.unlink()
