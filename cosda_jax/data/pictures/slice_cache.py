"""Keeps unpacked volumes in a temporary file, from which single slices are read.

Training draws slices at random from all volumes. A compressed volume can only be unpacked whole,
and a whole set does not fit in memory.
"""

import functools
import gzip
import os
import shutil
import tempfile
import threading
import zlib
from collections.abc import Callable, Hashable
from typing import IO, Any

import numpy as np

from cosda_jax.errors import CosdaError

_MOST_BYTES = 2**35


class SliceCache:
    """Unpacks each volume once. When its file is full, it starts afresh."""

    def __init__(self) -> None:
        # Each volume's offset, the type of a slice, and what was measured on the whole.
        self._volumes: dict[Hashable, tuple[int, np.dtype, Any]] = {}
        self._faults: dict[Hashable, str] = {}  # or each slice would unpack a damaged one again
        self._lock = threading.Lock()

    @functools.cached_property
    def _file(self) -> IO[bytes]:
        return tempfile.TemporaryFile()

    def read(
        self, key: Hashable, index: int, unpack: Callable[[], tuple[np.ndarray, Any]]
    ) -> tuple[np.ndarray, Any]:
        """Return a slice and its volume's summary. `unpack` gives all slices and that summary."""
        with self._lock:
            if key not in self._volumes and key not in self._faults:
                try:
                    self._store(key, *unpack())
                except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                    self._faults[key] = str(error)
            if key in self._faults:
                raise ValueError(self._faults[key])
            offset, kind, summary = self._volumes[key]
            self._file.seek(offset + index * kind.itemsize)
            return np.frombuffer(self._file.read(kind.itemsize), kind)[0], summary

    def _store(self, key: Hashable, slices: np.ndarray, summary: Any) -> None:
        try:
            offset = self._file.seek(0, os.SEEK_END)
            room = offset + shutil.disk_usage(tempfile.gettempdir()).free
            if offset + slices.nbytes > min(_MOST_BYTES, room / 2):
                self._volumes.clear()
                offset = self._file.seek(self._file.truncate(0))
            self._file.writelines(plane.tobytes() for plane in slices)
            self._file.flush()
        except OSError as error:
            raise CosdaError(
                f"Cannot unpack a volume in the folder for temporary files ({error.strerror}). "
                "Set TMPDIR to a folder with more space."
            ) from error
        self._volumes[key] = offset, np.dtype((slices.dtype, slices.shape[1:])), summary
