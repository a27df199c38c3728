"""Keeps arrays on disk, since together they may not fit in memory."""

import functools
import io
import tempfile
from collections.abc import Hashable
from pathlib import Path

import numpy as np


class Spool:
    """Arrays by key, in a nameless file in `folder`, or else in TMPDIR, which may lie in memory."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder, self._offsets = folder, dict[Hashable, int]()
        self.forms: dict[Hashable, tuple[tuple[int, ...], np.dtype]] = {}  # shapes and types

    @functools.cached_property
    def _file(self) -> io.BufferedRandom:
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryFile(dir=self._folder)

    def __setitem__(self, key: Hashable, array: np.ndarray) -> None:
        """Adds an array, or replaces one by another of its form."""
        self._file.seek(self._offsets.setdefault(key, self._file.seek(0, io.SEEK_END)))
        self._file.write(np.ascontiguousarray(array).data)
        self._file.flush()  # so that a full disk is told at once
        self.forms[key] = array.shape, array.dtype

    def __getitem__(self, key: Hashable) -> np.ndarray:
        self._file.seek(self._offsets[key])
        array = np.empty(*self.forms[key])
        self._file.readinto(array.data)
        return array

    def close(self) -> None:
        self._file.close()
