"""Keeps arrays that can be computed again, such as tokens, in a folder of bounded size."""

import contextlib
import functools
import hashlib
import os
import shutil
import threading
import uuid
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

CACHE_FOLDER, MOST_BYTES = "cache", 2**30
_SUFFIX = ".cosda-cache"  # no other file in the folder is ever counted or removed


class Cache:
    """A folder of arrays, which may be shared, damaged or deleted at any time.

    When it is full, it drops the oldest files that this process has not used, and then takes no
    more. Dropping those in use would leave nothing to find for a run that reads in a cycle.
    """

    def __init__(self, folder: Path, spare_bytes: int = 0) -> None:
        """`spare_bytes` of the disk are left free, for checkpoints."""
        self._folder, self._spare_bytes = folder, spare_bytes
        self._used: dict[Path, int] = {}  # the sizes of files
        self._lock = threading.Lock()

    def get(self, key: str) -> np.ndarray | None:
        path = self._folder / f"{key}{_SUFFIX}"
        with contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            with path.open("rb") as file:
                array = np.load(file)["array"]  # the archive's checksum shows any damage
            with self._lock:
                self._use(path)
            return array
        return None

    def put(self, key: str, array: np.ndarray) -> None:
        """Stores an array if there is room."""
        path, scratch = (self._folder / f"{name}{_SUFFIX}" for name in (key, uuid.uuid4().hex))
        with self._lock, contextlib.suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            if self._make_room(array.nbytes):
                try:
                    with scratch.open("wb") as file:
                        np.savez(file, array=array)
                    self._use(scratch.replace(path))
                finally:
                    scratch.unlink(missing_ok=True)

    def get_or_make(self, key: str, make: Callable[[], np.ndarray]) -> np.ndarray:
        if (array := self.get(key)) is None:
            self.put(key, array := make())
        return array

    @functools.cached_property
    def _unused(self) -> dict[Path, int]:
        """The sizes of the files that earlier processes left, newest first."""
        found = {path: path.stat() for path in self._folder.glob(f"*{_SUFFIX}")}
        return {p: found[p].st_size for p in sorted(found, key=lambda p: -found[p].st_mtime_ns)}

    def _use(self, path: Path) -> None:
        self._unused.pop(path, None)
        self._used[path] = os.path.getsize(path)

    def _make_room(self, size: int) -> bool:
        excess = size + sum(self._used.values()) + sum(self._unused.values()) - MOST_BYTES
        while excess > 0 and self._unused:
            path, freed = self._unused.popitem()
            path.unlink(missing_ok=True)
            excess -= freed
        return excess <= 0 and shutil.disk_usage(self._folder).free > size + self._spare_bytes


def digest(arrays: Mapping[str, np.ndarray]) -> str:
    """Hashes named arrays. Stored reviews hold such digests, so the rule must not change."""
    state = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        state.update(f"{name}{array.shape}".encode() + array.tobytes())
    return state.hexdigest()[:24]
