"""Keeps unpacked volumes in a temporary file, from which single slices are read.

Training draws slices at random from all volumes. A compressed volume can only be unpacked whole,
and a whole set does not fit in memory.
"""

import gzip
import math
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from cosda_jax.errors import CosdaError

_MOST_BYTES = 2**35
_SHARE_OF_FREE_SPACE = 0.5


class _Scratch:
    """A temporary file, which is deleted once no volume in it is referred to."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.lock, self.length = threading.Lock(), 0
        free = shutil.disk_usage(tempfile.gettempdir()).free
        self.capacity = min(_MOST_BYTES, _SHARE_OF_FREE_SPACE * free)
        weakref.finalize(self, self.file.close)


class CachedVolume(NamedTuple):
    scratch: _Scratch
    offset: int
    slice_shape: tuple[int, ...]
    dtype: np.dtype
    summary: Any  # what was measured on the whole volume

    def read_slice(self, index: int) -> np.ndarray:
        length = math.prod(self.slice_shape) * self.dtype.itemsize
        with self.scratch.lock:
            self.scratch.file.seek(self.offset + index * length)
            data = self.scratch.file.read(length)
        return np.frombuffer(data, self.dtype).reshape(self.slice_shape)


class SliceCache:
    """Unpacks each volume once, and one at a time. When its file is full, it starts afresh."""

    def __init__(self) -> None:
        self._volumes: dict[Hashable, CachedVolume] = {}
        self._faults: dict[Hashable, str] = {}  # or each slice would unpack a damaged one again
        self._scratch: _Scratch | None = None
        self._unpacking = threading.Lock()

    def get(self, key: Hashable, unpack: Callable[[], tuple[np.ndarray, Any]]) -> CachedVolume:
        """Return the volume of this key. `unpack` gives its slices and a summary, if need be."""
        if volume := self._volumes.get(key):
            return volume
        with self._unpacking:
            if key in self._faults:
                raise ValueError(self._faults[key])
            if key not in self._volumes:
                try:
                    volume = self._store(*unpack())
                except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                    self._faults[key] = str(error)
                    raise
                self._volumes[key] = volume
            return self._volumes[key]

    def _store(self, slices: np.ndarray, summary: Any) -> CachedVolume:
        try:
            if not self._scratch or self._scratch.length + slices.nbytes > self._scratch.capacity:
                self._volumes, self._scratch = {}, None  # frees the space before it is measured
                self._scratch = _Scratch()
            scratch, offset = self._scratch, self._scratch.length
            with scratch.lock:
                scratch.file.seek(offset)
                scratch.file.writelines(plane.tobytes() for plane in slices)
                scratch.file.flush()
        except OSError as error:
            raise CosdaError(
                f"Cannot unpack a volume in the folder for temporary files ({error.strerror}). "
                "Set TMPDIR to a folder with more space."
            ) from error
        scratch.length += slices.nbytes
        return CachedVolume(scratch, offset, slices.shape[1:], slices.dtype, summary)
