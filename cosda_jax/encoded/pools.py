"""Pools keep a bounded sample of a set's tiles in memory, together with their tokens."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from cosda_jax import rehearsal
from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.tiles import Tiling, images_of_round
from cosda_jax.data.prefetch import read_all
from cosda_jax.errors import CosdaError

_WORTH_SAYING = 24  # images

_log = logging.getLogger(__name__)


class Encoded(NamedTuple):
    """A tile with its tokens."""

    tokens: np.ndarray  # [rows, columns, channels] in float16
    pixels: np.ndarray
    label: np.ndarray


class Pool:
    """A bounded sample of a set, encoded when first needed.

    What it holds in a round depends on the seed and the round alone, so a run can resume.
    """

    def __init__(
        self,
        name: str,
        tiling: Tiling,
        capacity: int,
        seed: Sequence[int],
        encode: Callable[[np.ndarray], np.ndarray],
        bad_files: BadFiles,
        workers: int,
    ) -> None:
        self._name, self._tiling, self._seed, self._encode = name, tiling, seed, encode
        self._bad_files, self._workers = bad_files, workers
        self._order = np.random.default_rng(seed).permutation(len(tiling.dataset))
        self._images = tiling.images_in(capacity)
        self._tiles_per_image = capacity // self._images
        self._held: dict[int, list[Encoded]] = {}

    def of_round(self, round_: int) -> list[Encoded]:
        """Returns that round's tiles, and forgets the images that the round does not use."""
        wanted = images_of_round(self._order, self._images, round_)
        self._held = {index: self._held[index] for index in wanted if index in self._held}
        return self._tiles_of(wanted)

    def first(self, count: int) -> list[Encoded]:
        """Returns the tiles of round 0's first `count` images, without encoding the rest."""
        return self._tiles_of(self._order[: min(count, self._images)].tolist())

    def _tiles_of(self, wanted: list[int]) -> list[Encoded]:
        missing = [index for index in wanted if index not in self._held]
        if len(missing) >= _WORTH_SAYING:
            _log.info("Encoding %d images of %s.", len(missing), self._name)
        arriving = rehearsal.shortened(
            lambda part: read_all(self._encoded, part, self._bad_files, self._workers),
            missing,
            key=int,
        )
        self._held.update(tqdm(arriving, "Encoding", len(missing), leave=False, disable=None))
        tiles = [tile for index in wanted for tile in self._held.get(index, ())]
        if not any((tile.label != IGNORE).any() for tile in tiles):
            raise CosdaError(
                f"The {len(wanted)} images drawn from {self._tiling.dataset.name} have no usable "
                "pixel. Run `cosda inspect` on it, or raise auto.pool_tokens."
            )
        return tiles

    def _encoded(self, index: int) -> tuple[int, list[Encoded]]:
        tiles = self._tiling.tiles(index, self._tiles_per_image, self._seed)
        return index, [Encoded(self._encode(t.pixels).astype(np.float16), *t) for t in tiles]


def token_statistics(tiles: Sequence[Encoded]) -> tuple[np.ndarray, np.ndarray]:
    """Returns each token channel's mean and deviation."""
    mean = np.mean([tile.tokens.mean((0, 1), np.float64) for tile in tiles], 0)
    variance = np.mean([np.square(tile.tokens - mean).mean((0, 1)) for tile in tiles], 0)
    return mean.astype(np.float32), np.sqrt(variance + 1e-6).astype(np.float32)
