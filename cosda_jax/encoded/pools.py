"""Pools keep a bounded sample of a set's tiles in memory, together with their tokens."""

import contextlib
import functools
import itertools
import logging
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.sampling import shares_in
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.prefetch import prefetched, read_all, spread_first
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.encoded.encoder import Encoder, compact
from cosda_jax.encoded.tiling import Tile, Tiling, images_of_round
from cosda_jax.errors import CosdaError
from cosda_jax.models.heads.light import pixel_statistics

_WORTH_SAYING = 24  # images
_BATCHES_TOGETHER = 8  # so that the encoder's threads seldom wait for each other
_RARE_IMAGES = 4  # that are added for a class which the sample lacks

_log = logging.getLogger(__name__)


class Encoded(NamedTuple):
    """A tile with its tokens."""

    tokens: np.ndarray  # [rows, columns, channels] in float16
    pixels: np.ndarray
    label: np.ndarray
    statistics: tuple[np.ndarray, np.ndarray]  # the mean and deviation of what the encoder saw
    encoder_bands: tuple[int, ...] = ()  # if there are more than three

    @classmethod
    def of(cls, tokens: np.ndarray, tile: Tile, bands: tuple[int, ...] = ()) -> "Encoded":
        pixels = compact(tile.pixels)
        colors = (pixels[..., bands] if bands else pixels).astype(np.float32)
        return cls(tokens, pixels, tile.label, pixel_statistics(colors), bands)

    def decoder_pixels(self, area: tuple[slice, ...]) -> np.ndarray:
        """Returns an area's colours, standardised by the whole tile, and then any more bands."""
        (mean, deviation), pixels = self.statistics, self.pixels[area].astype(np.float32)
        if not self.encoder_bands:
            return (pixels - mean) / deviation
        colors = (pixels[..., self.encoder_bands] - mean) / deviation
        return np.concatenate([colors, pixels], -1)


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
        encoder: Encoder,
        bad_files: BadFiles,
        workers: int,
    ) -> None:
        self._name, self._tiling, self._seed, self._encoder = name, tiling, seed, encoder
        self._bad_files, self._workers = bad_files, workers
        self._order = np.random.default_rng(seed).permutation(len(tiling.dataset))
        self._capacity, self._images = capacity, tiling.images_in(capacity)
        self._tiles_per_image = capacity // self._images
        self._held: dict[int, list[Encoded]] = {}
        self._of_rare_class: dict[int, list[Encoded]] = {}

    def of_round(self, round_: int) -> list[Encoded]:
        """Returns that round's tiles, and forgets the images that the round does not use.

        If they lack a class that the set's labels have, a few tiles of that class are added.
        """
        wanted = images_of_round(self._order, self._images, round_)
        self._held = {index: self._held[index] for index in wanted if index in self._held}
        tiles, dataset = self._require(self._tiles_of(wanted)), self._tiling.dataset
        if dataset.labelled:
            counts = np.sum([count_values(tile.label) for tile in tiles], 0)
            missing = np.flatnonzero(counts[: len(dataset.classes)] == 0).tolist()
            # With many classes each gets fewer tiles, so that they cannot outgrow the pool.
            images_each = max(self._capacity // len(dataset.classes), 1)
            self._find([own for own in missing if own not in self._of_rare_class], images_each)
            tiles += [tile for own in missing for tile in self._of_rare_class[own]]
        return tiles

    def first(self, count: int, most_images: int = 0) -> list[tuple[str, Encoded]]:
        """Returns about `count` of round 0's tiles, each with its image's name.

        It takes one tile of each image before a second of any, and encodes no more than it must.
        """
        wanted = self._order[: min(count, most_images or count, self._images)].tolist()
        if not self._tiles_of(wanted):  # those happen to be all void
            self._require(self._tiles_of(wanted := self._order[: self._images].tolist()))
        names = self._tiling.dataset.samples
        own = [[(names[i].name, tile) for tile in self._held.get(i, ())] for i in wanted]
        return [pair for row in itertools.zip_longest(*own) for pair in row if pair][:count]

    def encode_ahead(self, stop: threading.Event) -> None:
        """Quietly encodes round 0's tiles, until `stop` is set."""
        missing = [i for i in self._order[: self._images].tolist() if i not in self._held]
        self._held.update(itertools.takewhile(lambda _: not stop.is_set(), self._encoded(missing)))

    def _tiles_of(self, wanted: list[int]) -> list[Encoded]:
        missing = [index for index in wanted if index not in self._held]
        if len(missing) >= _WORTH_SAYING:
            _log.info("Encoding %d images of %s.", len(missing), self._name)
        arriving = self._tiling.dataset.pace.over(self._encoded, missing, key=int)
        self._held.update(tqdm(arriving, "Encoding", len(missing), leave=False, disable=None))
        return [tile for index in wanted for tile in self._held.get(index, ())]

    def _require(self, tiles: list[Encoded]) -> list[Encoded]:
        if not tiles:
            raise CosdaError(
                f"The {self._images} images drawn from {self._tiling.dataset.name} have no usable "
                "pixel. Run `cosda inspect` on it, or raise auto.pool_tokens."
            )
        return tiles

    def _encoded(self, indices: Sequence[int]) -> Iterator[tuple[int, list[Encoded]]]:
        """Yields each readable image's tiles. Those of several images share a batch."""

        def cut(index: int) -> tuple[int, list[Tile]]:
            return index, self._tiling.tiles(index, self._tiles_per_image, self._seed)

        images = read_all(cut, indices, self._bad_files, self._workers)
        while group := list(itertools.islice(images, _BATCHES_TOGETHER * self._encoder.batch_size)):
            encoded = iter(encode_tiles(self._encoder, [t for _, own in group for t in own]))
            yield from ((index, list(itertools.islice(encoded, len(own)))) for index, own in group)

    def _find(self, classes: list[int], images_each: int) -> None:
        """Encodes a tile of each of these classes from the first images that show it."""
        for own in classes:
            shown = images_showing_each_class(self._tiling.dataset, self._workers)[own]
            cut = functools.partial(self._tiling.tiles, most=1, draw=self._seed, wanted_class=own)
            found = read_all(cut, shown[:images_each], self._bad_files, self._workers)
            self._of_rare_class[own] = encode_tiles(self._encoder, [t for ts in found for t in ts])


def encode_tiles(encoder: Encoder, tiles: Sequence[Tile]) -> list[Encoded]:
    """Adds each tile's tokens to it."""
    tokens = encoder.encode_all([tile.pixels for tile in tiles])
    bands = encoder.spec.encoder_bands
    return [Encoded.of(own, tile, bands) for own, tile in zip(tokens, tiles, strict=True)]


@functools.lru_cache(2)  # the pools of a set and of its look ask the same
def images_showing_each_class(dataset: Dataset, workers: int) -> list[list[int]]:
    """Reads labels until it has a few images of every class, or the set ends."""
    found, order = [list[int]() for _ in dataset.classes.names], spread_first(dataset)
    with contextlib.closing(
        prefetched(functools.partial(shares_in, dataset), order, workers)
    ) as rows:
        shown = tqdm(rows, "Finding rare classes", len(order), leave=False, disable=None, delay=2)
        for index, shares in zip(order, shown, strict=True):
            for own in np.flatnonzero(shares):
                found[own] = [*found[own], index][:_RARE_IMAGES]
            if min(map(len, found)) == _RARE_IMAGES:
                break
    return found


def token_statistics(tiles: Sequence[Encoded]) -> tuple[np.ndarray, np.ndarray]:
    """Returns each token channel's mean and deviation."""
    return channel_statistics([tile.tokens for tile in tiles], 1e-6)


def channel_statistics(maps: Sequence[np.ndarray], epsilon: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns each channel's mean and deviation over maps [H, W, channels] of one size."""
    mean = np.mean([own.mean((0, 1), np.float64) for own in maps], 0)
    variance = np.mean([np.square(own - mean).mean((0, 1)) for own in maps], 0)
    return mean.astype(np.float32), np.sqrt(variance + epsilon).astype(np.float32)
