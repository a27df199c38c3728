"""Keeps arrays on disk until they are written, since together they may not fit in memory."""

import functools
import io
import tempfile
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np

from cosda_jax.inference.probabilities import Region, match_argmax


class Spool:
    """Arrays by key, in a nameless file in `folder`, since /tmp may lie in memory."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._offsets = folder, dict[Hashable, int]()
        self.forms: dict[Hashable, tuple[tuple[int, ...], np.dtype]] = {}  # shapes and types

    @functools.cached_property
    def _file(self) -> io.BufferedRandom:
        self._folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryFile(dir=self._folder)

    def __setitem__(self, key: Hashable, array: np.ndarray) -> None:
        """Adds an array, or replaces one by another of its form."""
        self._file.seek(self._offsets.setdefault(key, self._file.seek(0, io.SEEK_END)))
        self._file.write(np.ascontiguousarray(array).data)
        self.forms[key] = array.shape, array.dtype

    def __getitem__(self, key: Hashable) -> np.ndarray:
        self._file.seek(self._offsets[key])
        array = np.empty(*self.forms[key])
        self._file.readinto(array.data)
        return array

    def close(self) -> None:
        self._file.close()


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
