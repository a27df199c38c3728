"""Holds the sample of the target that answers are spread over, and describes pixels for that."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from cosda_jax.answers.journal import Spot
from cosda_jax.classes import IGNORE
from cosda_jax.encoded.encoder import tile_logits
from cosda_jax.encoded.pools import Encoded, token_statistics
from cosda_jax.method.spots import likeness_of
from cosda_jax.method.spreading import FLOOR, Pixels, color_whitening, main_axes
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.review.spot_windows import SpotWindows, Window

_TOKENS, _FEWEST_TILES, _PIXELS_PER_TOKEN = 2**15, 24, 3
_HELD_BYTES = 2**28
_USUAL_DEVIATION = 40  # of a tile's colours


class Points(NamedTuple):
    """N pixels, with what the encoder and the models make of them."""

    units: np.ndarray  # [N, k], the tokens along the main axes, at length 1
    pixels: Pixels

    def likeness(self, other: "Points") -> np.ndarray:
        return likeness_of(self.units @ other.units.T, self.pixels.colors, other.pixels.colors)


class TeachingPool:
    """Random windows of the target, and a random sample of their pixels."""

    def __init__(self, run: ReviewedRun) -> None:
        self._spec, encoder = run.base.spec, run.base.encoder
        # A control with another encoder or scale cannot read these tokens.
        self.models = {
            name: model
            for name, model in run.models.items()
            if model.spec == self._spec and model.encoder.weights_digest == encoder.weights_digest
        }
        self._decoders = jax.device_put([model.decoder for model in self.models.values()])
        self.windows, self.patch = SpotWindows(run.target, encoder), encoder.patch
        self._described: dict[Spot, Points] = {}

        rng = np.random.default_rng(run.settings.seed)
        most = max(encoder.tiles_in(_TOKENS), _FEWEST_TILES)
        regions, _ = run.target.sample_regions(most, run.settings.seed)
        windows = [window for region in regions for window in self.windows.windows_of(region)]
        self.sampled = [windows[pick] for pick in sorted(rng.permutation(len(windows))[:most])]
        encoding = tqdm(self.sampled, "Encoding", leave=False, disable=None)
        self.tiles = [self.windows[window] for window in encoding]
        self._said: dict[int, Any] = dict.fromkeys(map(id, self.tiles))
        some = self.tiles[:: math.ceil(len(self.tiles) / _FEWEST_TILES)]
        self._token_statistics = token_statistics(some)
        self._axes = main_axes(np.vstack([row for own in some for row in self._standardised(own)]))
        self.units = np.stack([self.unit_tokens(tile) for tile in self.tiles])

        drawn: list[tuple[Encoded, np.ndarray, np.ndarray]] = []
        for tile in self.tiles:
            usable = np.argwhere(tile.label != IGNORE)
            count = math.ceil(len(usable) * _PIXELS_PER_TOKEN / self.patch**2)
            rows, columns = rng.choice(usable, count, replace=False).T
            drawn.append((tile, rows, columns))
        colors = joined([_colors(t.pixels[y, x][None], _light(t)) for t, y, x in drawn], axis=1)
        self._whitenings = [color_whitening(own[0]) for own in colors]
        self.sample = joined([self._pixels_at(*own) for own in drawn])
        self._places = np.hstack([(np.full(len(y), n), y, x) for n, (_, y, x) in enumerate(drawn)])

    def spot_of(self, index: int) -> Spot:
        """Returns where one of the sample's pixels lies."""
        tile, row, column = self._places[:, index]
        return self.windows.spot_at(self.sampled[tile], row, column)

    def points_of(self, indices: list[int]) -> Points:
        """Describes some of the sample's pixels."""
        units = _unit(self._between(self.units, *self._places[:, indices]))
        return Points(units, Pixels(*(own[indices] for own in self.sample)))

    def at_sample(self, values: np.ndarray) -> np.ndarray:
        """Interpolates the tokens' values [tiles, rows, columns, C] at the sample's pixels."""
        return self._between(values, *self._places)

    def pixels_of(self, tile: Encoded) -> Pixels:
        """Describes a whole tile. The models' part is kept for the pool's tiles, as room allows."""
        if (said := self._said.get(id(tile))) is None:
            logits = [tile_logits(self._spec, x, tile.tokens, tile.pixels) for x in self._decoders]
            said = _floored(logits) if logits else np.zeros((*tile.label.shape, 0, 1), np.float16)
            if id(tile) in self._said and said.nbytes * len(self._said) < _HELD_BYTES:
                self._said[id(tile)] = said
        return _pixels(said, tile.pixels, _light(tile), self._whitenings)

    def points_in(self, tile: Encoded, rows: np.ndarray, columns: np.ndarray) -> Points:
        """Describes pixels of any tile."""
        units = self._between(self.unit_tokens(tile)[None], 0 * rows, rows, columns)
        return Points(_unit(units), self._pixels_at(tile, rows, columns))

    def points_at(self, spots: Sequence[Spot]) -> Points:
        """Describes any spots. A tile is decoded once for all its new spots."""
        new: dict[Window, list] = {}
        for spot in (spot for spot in spots if spot not in self._described):
            window, row, column = self.windows.locate(spot)
            new.setdefault(window, []).append((spot, row, column))
        for window, members in sorted(new.items()):
            own, rows, columns = zip(*members, strict=True)
            points = self.points_in(self.windows[window], np.array(rows), np.array(columns))
            for index, spot in enumerate(own):
                self._described[spot] = jax.tree.map(operator.itemgetter([index]), points)
        return joined([self.points_of([]), *(self._described[spot] for spot in spots)])

    def _pixels_at(self, tile: Encoded, rows: np.ndarray, columns: np.ndarray) -> Pixels:
        return Pixels(*(np.asarray(own)[rows, columns] for own in self.pixels_of(tile)))

    def unit_tokens(self, tile: Encoded) -> np.ndarray:
        """Returns a tile's tokens along the main axes, at length 1."""
        return _unit(self._standardised(tile) @ self._axes)

    def _standardised(self, tile: Encoded) -> np.ndarray:
        mean, deviation = self._token_statistics
        return _unit((tile.tokens - mean) / deviation)

    def _between(
        self, grids: np.ndarray, tiles: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Interpolates the patches' values [tiles, rows, columns, k] at pixels, as [N, k]."""

        def neighbours(pixels: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
            place = ((pixels + 0.5) / self.patch - 0.5).clip(0, count - 1)
            low, rest = place.astype(int), (place % 1).astype(np.float32)[:, None]
            return [(low, 1 - rest), (np.minimum(low + 1, count - 1), rest)]

        down, across = neighbours(rows, grids.shape[1]), neighbours(columns, grids.shape[2])
        return np.sum([a * b * grids[tiles, y, x] for y, a in down for x, b in across], 0)


def joined(parts: Sequence[Any], axis: int = 0) -> Any:
    """Concatenates each field of several records."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-9)


def _light(tile: Encoded) -> tuple:
    """Returns the mean and deviation of a tile's colours, or nothing if it has more bands."""
    return () if tile.encoder_bands else tile.statistics


def _colors(pixels: Any, statistics: tuple) -> tuple:
    """Returns the bands as they are, and colours also relative to their tile's, as light varies."""
    relative = statistics and ((pixels - statistics[0]) * (_USUAL_DEVIATION / statistics[1]),)
    return pixels.astype(np.float32), *relative


@jax.jit
def _floored(logits: list[Array]) -> Array:
    return jnp.maximum(jax.nn.log_softmax(jnp.stack(logits, -2)), FLOOR).astype(jnp.float16)


@jax.jit
def _pixels(said: Array, colors: Array, statistics: tuple, whitenings: list) -> Pixels:
    kinds = zip(_colors(colors, statistics), whitenings, strict=True)
    whitened = jnp.concatenate([(own - mean) @ matrix for own, (mean, matrix) in kinds], -1)
    return Pixels(said.astype(jnp.float32), whitened)
