"""Reads NIfTI volumes slice by slice."""

import itertools
import math
from typing import Any

import numpy as np

from cosda_jax.data.pictures import nifti
from cosda_jax.data.pictures.decoded import Levels, Picture, check_single
from cosda_jax.data.pictures.files import VOLUME_SUFFIXES, File, Page, path_of
from cosda_jax.data.pictures.slice_cache import SliceCache

_SAMPLED_VOXELS = 2**18
_AIR = (-1100, -750)  # in Hounsfield units, with the lungs
_SAME_PLACE = 0.1  # of a voxel

_cache = SliceCache()


def suffix_of(path: str) -> str:
    """Return ".nii" or ".nii.gz" if the path has that ending in any letter case, or else ""."""
    return next((suffix for suffix in VOLUME_SUFFIXES if path.lower().endswith(suffix)), "")


def is_volume(file: File | None) -> bool:
    """Return whether the picture is a NIfTI file or a slice of one."""
    return bool(suffix_of(path_of(file)))


def slices_of(path: str) -> list[Page]:
    """List a volume's slices from its header."""
    return [Page(path, index + 1, (index,)) for index in range(nifti.layout_of(path).shape[0])]


@np.errstate(all="ignore")  # voxels may be infinite, and so may their scaled values
def decode(file: str | Page) -> Picture:
    """Return one slice with the header's scaling applied. A path must hold a single slice."""
    path = path_of(file)
    layout = nifti.layout_of(path)
    check_single(1 if isinstance(file, Page) else layout.shape[0])
    index = file.indices[0] if isinstance(file, Page) else 0
    stored, levels = _cache.read(nifti.version_of(path), index, lambda: _unpacked(path))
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


def _unpacked(path: str) -> tuple[np.ndarray, tuple[Levels, ...]]:
    voxels, header = nifti.read_voxels(path), nifti.layout_of(path).header
    step = max(round((math.prod(voxels.shape[:3]) / _SAMPLED_VOXELS) ** 0.5), 1)
    sample = _scaled(voxels[:, ::step, ::step], header).reshape(-1, voxels.shape[3])
    return voxels, tuple(map(_levels_of, sample.T))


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
