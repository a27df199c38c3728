"""Reads NIfTI volumes slice by slice."""

import gzip
import itertools
import math
import shutil
import tempfile
import threading
import zlib
from typing import Any

import numpy as np

from cosda_jax.data.pictures import nifti
from cosda_jax.data.pictures.decoded import Levels, Picture, check_single
from cosda_jax.data.pictures.files import VOLUME_SUFFIXES, File, Page, path_of
from cosda_jax.data.spool import Spool
from cosda_jax.errors import CosdaError

_SAMPLED_VOXELS = 2**18
_AIR = (-1100, -750)  # in Hounsfield units, with the lungs
_SAME_PLACE = 0.1  # of a voxel

_MOST_UNPACKED = 2**35  # bytes


class _SliceCache:
    """Unpacks each volume once, to a temporary file. When that is full, it starts afresh.

    Training draws slices at random from all volumes. A compressed volume can only be unpacked
    whole, and a whole set does not fit in memory.
    """

    def __init__(self) -> None:
        self._slices, self._bytes = Spool(), 0
        self._levels: dict[object, tuple[Levels, ...]] = {}  # of each volume that it holds
        self._faults: dict[object, str] = {}  # or each slice would unpack a damaged one again
        self._lock = threading.Lock()

    def read(self, path: str, index: int) -> tuple[np.ndarray, tuple[Levels, ...]]:
        """Return a slice as it is stored, and the levels of its volume's bands."""
        key = nifti.version_of(path)
        with self._lock:
            if key not in self._levels and key not in self._faults:
                try:
                    self._store(key, nifti.read_voxels(path), nifti.layout_of(path).header)
                except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                    self._faults[key] = str(error)
            if key in self._faults:
                raise ValueError(self._faults[key])
            return self._slices[key, index], self._levels[key]

    def _store(self, key: object, voxels: np.ndarray, header: Any) -> None:
        try:
            room = self._bytes + shutil.disk_usage(tempfile.gettempdir()).free
            if self._bytes + voxels.nbytes > min(_MOST_UNPACKED, room / 2):
                self._slices.close()
                self._slices, self._bytes, self._levels = Spool(), 0, {}
            for index, plane in enumerate(voxels):
                self._slices[key, index] = plane
        except OSError as error:
            raise CosdaError(
                f"Cannot unpack a volume in the folder for temporary files ({error.strerror}). "
                "Set TMPDIR to a folder with more space."
            ) from error
        self._bytes += voxels.nbytes
        step = max(round((math.prod(voxels.shape[:3]) / _SAMPLED_VOXELS) ** 0.5), 1)
        sample = _scaled(voxels[:, ::step, ::step], header).reshape(-1, voxels.shape[3])
        self._levels[key] = tuple(map(_levels_of, sample.T))


_cache = _SliceCache()


def suffix_of(path: str) -> str:
    """Return ".nii" or ".nii.gz" if the path has that ending in any letter case, or else ""."""
    return next((suffix for suffix in VOLUME_SUFFIXES if path.lower().endswith(suffix)), "")


def is_volume(file: File | None) -> bool:
    """Return whether the picture is a NIfTI file or a slice of one."""
    return bool(suffix_of(path_of(file)))


@np.errstate(all="ignore")  # voxels may be infinite, and so may their scaled values
def decode(file: str | Page) -> Picture:
    """Return one slice with the header's scaling applied. A path must hold a single slice."""
    path = path_of(file)
    layout = nifti.layout_of(path)
    check_single(1 if isinstance(file, Page) else layout.shape[0])
    index = file.indices[0] if isinstance(file, Page) else 0
    stored, levels = _cache.read(path, index)
    if layout.is_color:
        return Picture(stored)
    values = _scaled(stored, layout.header)
    return Picture(values[..., 0] if len(levels) == 1 else values, levels=levels)


def grid_difference(path: str, other: str) -> str:
    """Say how the voxels of `other` lie differently from those of `path`, or "" if they do not.

    The order and the directions of the stored axes do not matter.
    """
    first, second = nifti.layout_of(path), nifti.layout_of(other)
    if first.shape != second.shape:
        sizes = ("x".join(map(str, each.header.get_data_shape()[:3])) for each in (second, first))
        return "it has {} voxels, against {}".format(*sizes) + (
            ", along other directions" * (sorted(first.shape) == sorted(second.shape))
        )
    corners = np.array([*itertools.product(*((0, length - 1) for length in first.shape), [1])]).T
    shifts = (second.affine - first.affine) @ corners
    if np.abs(np.linalg.solve(first.affine, shifts)).max() <= _SAME_PLACE:
        return ""
    distance = np.linalg.norm(shifts, axis=0).max()
    return f"by the two affines, its voxels lie up to {distance:.3g} mm away"


def _scaled(stored: np.ndarray, header: Any) -> np.ndarray:
    """Apply the header's scaling. What is a whole number but for the rounding to its steps is one.

    Otherwise a label that was stored with a slope would hold 0.99998 for 1.
    """
    slope, intercept = header.get_slope_inter()
    if slope is None or (slope, intercept) == (1, 0):
        return stored.astype(stored.dtype.newbyteorder("="))
    values = stored.astype(np.float64) * slope + intercept
    error = min(0.51 * abs(slope) + 1e-6 * abs(intercept), 0.02)
    is_whole = np.isclose(values, whole := values.round(), rtol=1e-6, atol=error)
    return np.where(is_whole, whole, values).astype(np.float32)


def _levels_of(values: np.ndarray) -> Levels:
    """Measure one band. The lowest value is mostly background, so the upper end ignores it."""
    values = values[np.abs(values) < np.float64(1e30)].astype(np.float64)
    if not values.size or values.min() == values.max():
        level = float(values[0]) if values.size else 0.0
        return Levels(level, level + max(abs(level), 1), has_air=False)
    low, high = np.percentile(values, 0.5), np.percentile(values[values > values.min()], 99.5)
    # Signed MRI, such as a phase image, has as many values on the other side of zero.
    air, opposite = (np.mean((x >= _AIR[0]) & (x <= _AIR[1])) for x in (values, -values))
    if low >= high:
        low, high = values.min(), values.max()
    return Levels(float(low), float(high), has_air=bool(air >= 0.01 and air > 2 * opposite))
