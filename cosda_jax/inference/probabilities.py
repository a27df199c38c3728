"""Holds an image's class probabilities, which for a large scene do not fit in memory."""

import functools
import tempfile
from pathlib import Path
from typing import IO, Protocol

import numpy as np

Region = tuple[slice, slice]  # rows and columns, each with a start and a stop


class Receiver(Protocol):
    """Takes probabilities [rows, columns, C] tile by tile. A NumPy array is one."""

    def __setitem__(self, region: Region, values: np.ndarray, /) -> None: ...


class ScratchFile:
    """A float32 array [H, W, bands] in a nameless file in `folder`.

    With one band, it keeps only each pixel's highest probability.
    """

    def __init__(self, shape: tuple[int, ...], bands: int, folder: Path) -> None:
        self.shape, self._folder = (*shape, bands), folder

    @functools.cached_property
    def _file(self) -> IO[bytes]:
        self._folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryFile(dir=self._folder)  # /tmp may lie in memory

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        values = values.max(2) if self.shape[2] == 1 else values
        for offset, row in zip(self._offsets(region), values, strict=True):
            self._file.seek(offset)
            self._file.write(row.tobytes())

    def __getitem__(self, region: Region) -> np.ndarray:
        values = np.empty([*(side.stop - side.start for side in region), self.shape[2]], np.float32)
        for offset, row in zip(self._offsets(region), values, strict=True):
            self._file.seek(offset)
            row[:] = np.frombuffer(self._file.read(row.nbytes), np.float32).reshape(row.shape)
        return values

    def close(self) -> None:
        self._file.close()

    def _offsets(self, region: Region) -> list[int]:
        (rows, columns), (_, width, bands) = region, self.shape
        return [4 * bands * (row * width + columns.start) for row in range(rows.start, rows.stop)]


def match_argmax(probabilities: np.ndarray, classes: np.ndarray) -> None:
    """Changes `probabilities` [H, W, C] in place, so that their argmax is `classes` [H, W].

    The two differ where rounding made a tie, or a speck was removed. There the given class trades
    its probability with the highest.
    """
    highest = probabilities.argmax(2)
    rows, columns = np.nonzero(highest != classes)
    old, new = ((rows, columns, x[rows, columns]) for x in (highest, classes))
    probabilities[old], probabilities[new] = probabilities[new], probabilities[old]
    is_tie = probabilities[rows, columns].argmax(1) != new[2]
    tied = tuple(index[is_tie] for index in new)
    probabilities[tied] = np.nextafter(probabilities[tied], np.float32(2))
