"""Encodes windows of the target for teaching, and maps their pixels to and from spots."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosda_jax.answers.journal import Spot
from cosda_jax.classes import IGNORE
from cosda_jax.data.pictures.pixels import resize_label, resize_photo
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.encoded.pools import Encoded, encode_tiles
from cosda_jax.encoded.tiling import Tile, cut_tile
from cosda_jax.inference import windows
from cosda_jax.review.target import Region, Target


class Window(NamedTuple):
    """One of the windows in which `predict` sees a region, so that the two share their tokens."""

    region: Region
    left: int  # in the scaled region
    top: int


class SpotWindows:
    """The windows that teaching has needed so far, each encoded once."""

    def __init__(self, target: Target, encoder: Encoder) -> None:
        self._target, self._encoder = target, encoder
        self._size = encoder.spec.input_size
        self._held: dict[Window, Encoded] = {}

    def __getitem__(self, window: Window) -> Encoded:
        """Returns a tile whose label is void in its padding and no-data, and otherwise 0."""
        if window not in self._held:
            image, no_data = self._target.view(window.region)
            size = self._target.seen_size(window.region.image, image.size)
            void = np.zeros(size[::-1], bool) if no_data is None else resize_label(no_data, size)
            whole = Tile(resize_photo(image, size), np.uint8(IGNORE) * void)
            tile = cut_tile(whole, window[1:], self._size)
            (self._held[window],) = encode_tiles(self._encoder, [tile])
        return self._held[window]

    def windows_of(self, region: Region) -> list[Window]:
        starts = map(windows.starts, self._sizes(region)[1], self._size)
        return [Window(region, *corner) for corner in itertools.product(*starts)]

    def locate(self, spot: Spot) -> tuple[Window, int, int]:
        """Returns the window whose middle is nearest to a spot, and its row and column there."""
        region = self._target.region_at(spot)
        own, seen = self._sizes(region)
        place = ((np.array(spot[1:]) - region.box[:2] + 0.5) * seen / own).astype(int)
        left, top = (int(_nearest(*axis)) for axis in zip(place, seen, self._size, strict=True))
        return Window(region, left, top), place[1] - top, place[0] - left

    def spot_at(self, window: Window, row: int, column: int) -> Spot:
        """Returns the spot under a tile's pixel."""
        (region, left, top), (own, seen) = window, self._sizes(window.region)
        place = (np.array([left + column, top + row]) + 0.5) * own / seen + region.box[:2]
        return Spot(region.image, *place.astype(int).tolist())

    def stitched(self, region: Region, classes_of: Callable[[Encoded], np.ndarray]) -> np.ndarray:
        """Labels a scaled region, each pixel from the window whose middle is nearest."""
        width, height = seen = self._sizes(region)[1]
        lefts, tops = (
            _nearest(np.arange(n), n, side) for n, side in zip(seen, self._size, strict=True)
        )
        classes = np.zeros((height, width), np.uint8)
        for window in self.windows_of(region):
            rows, columns = np.ix_(tops == window.top, lefts == window.left)
            own = classes_of(self[window])
            classes[rows, columns] = own[rows - window.top, columns - window.left]
        return classes

    def _sizes(self, region: Region) -> tuple[tuple[int, ...], tuple[int, ...]]:
        left, top, right, bottom = region.box
        return (size := (right - left, bottom - top)), self._target.seen_size(region.image, size)


def _nearest(places: np.ndarray, length: int, side: int) -> np.ndarray:
    """Returns the start of the window whose middle is nearest to each place along one axis."""
    starts = np.array(windows.starts(length, side))
    return starts[np.abs(np.subtract.outer(places + 0.5 - side / 2, starts)).argmin(-1)]
