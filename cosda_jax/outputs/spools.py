"""Keeps an image's probabilities on disk until they are written."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cosda_jax.data.spool import Spool
from cosda_jax.inference.probabilities import Region, match_argmax


class SpooledProbabilities:
    """Takes an image's probabilities tile by tile, and gives them back band by band.

    With one band, it keeps only each pixel's highest probability.
    """

    def __init__(self, bands: int, folder: Path) -> None:
        self._bands, self._spool, self._regions = bands, Spool(folder), list[Region]()

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        planes = [values.max(2)] if self._bands == 1 else np.moveaxis(values, 2, 0)
        for band, plane in enumerate(planes):
            self._spool[len(self._regions), band] = plane
        self._regions.append(region)

    def planes(self, classes: np.ndarray) -> Iterator[np.ndarray]:
        """Yields each band [H, W], once. The highest is always that of `classes`."""
        for tile, region in enumerate(self._regions if self._bands > 1 else ()):
            values = np.dstack([self._spool[tile, band] for band in range(self._bands)])
            if match_argmax(values, classes[region]):
                for band in range(self._bands):
                    self._spool[tile, band] = values[..., band]
        plane = np.empty(classes.shape, np.float32)
        for band in range(self._bands):
            for tile, region in enumerate(self._regions):
                plane[region] = self._spool[tile, band]
            yield plane  # the same memory each time
        self._spool.close()
