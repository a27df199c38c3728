"""Draws training crops from encoded tiles."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.encoded.pools import Encoded


class Crop(NamedTuple):
    """The tokens, pixels and labels of a whole number of patches."""

    tokens: np.ndarray
    pixels: np.ndarray  # as `Encoded.decoder_pixels` gives them
    label: np.ndarray
    is_pseudo: np.ndarray  # for each token: whether its labels are pseudo-labels


Draw = Callable[[np.random.Generator], Crop]


def mixture(usual: Draw, other: Draw, share: float) -> Draw:
    """Draws from `other` with the probability `share`, and otherwise from `usual`."""
    # A child generator chooses, so that `usual` gives the very crop that the control gets.
    return lambda rng: (other if rng.spawn(1)[0].random() < share else usual)(rng)


def cutmix(under: Draw, over: Draw) -> Draw:
    """Pastes two thirds of each side from another crop, so context alone cannot be trusted."""

    def draw(rng: np.random.Generator) -> Crop:
        below, above = under(rng), over(rng)
        grid = np.array(below.tokens.shape[:2])
        size = 2 * grid // 3
        start, parts = rng.integers(grid - size + 1), [part.copy() for part in below]
        for part, piece in zip(parts, above, strict=True):
            area = _area(start, size, len(part) // grid[0])
            part[area] = piece[area]
        return Crop(*parts)

    return draw


def _area(start: np.ndarray, size: np.ndarray, cell: int) -> tuple[slice, ...]:
    return tuple(map(slice, start * cell, (start + size) * cell))


class Crops:
    """Draws crops from a list of tiles, evenly or by class."""

    def __init__(
        self,
        tiles: Sequence[Encoded],
        size: Sequence[int],
        is_pseudo: bool = False,
        guides: Sequence[np.ndarray] = (),
    ) -> None:
        """Takes a crop's width and height in pixels as `size`.

        `by_class` places its crops by `guides`, a label for each tile, or else by the tiles' own.
        """
        self._guides = guides or [tile.label for tile in tiles]
        self._tiles, self._grid = tiles, np.array(tiles[0].tokens.shape[:2])
        self._patch = len(tiles[0].pixels) // self._grid[0]
        self._patches = np.array(size[::-1]) // self._patch
        self._is_pseudo = np.full(self._patches, is_pseudo)

    def anywhere(self, rng: np.random.Generator) -> Crop:
        """Draws evenly. In pseudo-labels a rare class is often a mistake, not to be sought out."""
        return self._around(rng.integers(len(self._tiles) * self._grid.prod()), rng)

    def by_class(self, rng: np.random.Generator) -> Crop:
        """Draws a class evenly from those that the tiles show, then a crop around a pixel of it."""
        running = self._running_counts[rng.integers(len(self._running_counts))]
        return self._around(np.searchsorted(running, rng.integers(running[-1]), "right"), rng)

    def _around(self, place: np.integer, rng: np.random.Generator) -> Crop:
        index, *patch = np.unravel_index(place, (len(self._tiles), *self._grid))
        start = (np.array(patch) - rng.integers(self._patches)).clip(0, self._grid - self._patches)
        coarse, fine = (_area(start, self._patches, cell) for cell in (1, self._patch))
        tile = self._tiles[index]
        return Crop(
            tile.tokens[coarse], tile.decoder_pixels(fine), tile.label[fine], self._is_pseudo
        )

    @functools.cached_property
    def _running_counts(self) -> np.ndarray:
        """Counts each shown class's pixels cumulatively over the patches of all tiles."""
        rows, columns = np.indices(self._guides[0].shape) // self._patch
        patch_of, patches = rows * self._grid[1] + columns, self._grid.prod()
        labels = self._guides
        classes = 1 + max(int(label.max(initial=0, where=label != IGNORE)) for label in labels)
        cells = ((label.astype(int) * patches + patch_of)[label != IGNORE] for label in labels)
        counts = [np.bincount(each, minlength=classes * patches) for each in cells]
        table = np.concatenate([each.reshape(classes, patches) for each in counts], 1)
        return table[table.any(1)].cumsum(1)
