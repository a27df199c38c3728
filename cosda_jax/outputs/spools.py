"""Keeps arrays on disk until they are written, since together they may not fit in memory."""

import functools
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cosda_jax.inference.probabilities import Region, match_argmax


class Spool:
    """A list of arrays in a nameless file in `folder`, since /tmp may lie in memory."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._end = folder, 0
        self._offsets: list[int] = []
        self.shapes: list[tuple[int, ...]] = []
        self.dtypes: list[np.dtype] = []

    @functools.cached_property
    def _file(self) -> io.BufferedRandom:
        self._folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryFile(dir=self._folder)

    def __len__(self) -> int:
        return len(self._offsets)

    def append(self, array: np.ndarray) -> None:
        self._offsets.append(self._end)
        self.shapes.append(array.shape)
        self.dtypes.append(array.dtype)
        self._end += array.nbytes
        self[-1] = array

    def __setitem__(self, index: int, array: np.ndarray) -> None:
        self._file.seek(self._offsets[index])
        self._file.write(np.ascontiguousarray(array).data)

    def __getitem__(self, index: int) -> np.ndarray:
        self._file.seek(self._offsets[index])
        array = np.empty(self.shapes[index], self.dtypes[index])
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
        self._regions.append(region)
        for plane in [values.max(2)] if self._bands == 1 else np.moveaxis(values, 2, 0):
            self._spool.append(plane)

    def planes(self, classes: np.ndarray) -> Iterator[np.ndarray]:
        """Yields each band [H, W], once. The highest is always that of `classes`."""
        tiles = [(tile * self._bands, region) for tile, region in enumerate(self._regions)]
        for first, region in tiles if self._bands > 1 else ():
            values = np.dstack([self._spool[first + band] for band in range(self._bands)])
            if match_argmax(values, classes[region]):
                for band in range(self._bands):
                    self._spool[first + band] = values[..., band]
        plane = np.empty(classes.shape, np.float32)
        for band in range(self._bands):
            for first, region in tiles:
                plane[region] = self._spool[first + band]
            yield plane  # the same memory each time
        self._spool.close()
