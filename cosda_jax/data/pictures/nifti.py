"""Reads a NIfTI file's header and voxels, and decides how the volume is cut into slices.

nibabel is slow to import, so that waits for the first volume.
"""

import contextlib
import functools
import gzip
import logging
import math
import os
from collections.abc import Iterator
from typing import IO, Any, NamedTuple, cast

import numpy as np

from cosda_jax.data.pictures.decoded import MAX_BYTES, check_size
from cosda_jax.errors import ContentError
from cosda_jax.settings import MAX_BANDS

# Where the slice number, the row and the column grow, in the patient: Left, Posterior, Superior or
# Inferior. These are a radiologist's views, listed by the axis that they cut across.
_VIEWS = ("LIP", "PIL", "SPL")  # sagittal, coronal, axial
_THICK = 2  # slices at least this many pixels apart were acquired in that plane
_MOST_SLICES = 100_000
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's codes for metres and microns
_AGAIN = "Convert it from the original again."

logging.getLogger("nibabel").setLevel(logging.CRITICAL)  # it logs each field that it mends


class Layout(NamedTuple):
    """How a file's voxels lie in the patient, and how they become slices."""

    header: Any
    to_slices: np.ndarray  # nibabel's orientation, from the stored axes to (slice, row, column)
    shape: tuple[int, ...]  # slices, rows, columns
    affine: np.ndarray  # from (slice, row, column, 1) to millimetres

    @property
    def spacing(self) -> np.ndarray:
        """The millimetres between neighbouring slices, rows and columns."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def is_color(self) -> bool:
        return bool(self.header.get_data_dtype().names)


def version_of(path: str) -> tuple[str, int, int]:
    """Return a cache key that changes when the file does."""
    status = os.stat(path)
    return os.path.abspath(path), status.st_mtime_ns, status.st_size


def layout_of(path: str) -> Layout:
    """Read only the header, and refuse a volume that is too large or has no geometry."""
    with np.errstate(all="ignore"):  # a damaged header may hold any float
        return _layout(*version_of(path))


def read_voxels(path: str) -> np.ndarray:
    """Return the stored numbers, without their scaling, as [slices, rows, columns, bands]."""
    from nibabel import orientations

    layout = layout_of(path)
    dtype, shape = layout.header.get_data_dtype(), layout.header.get_data_shape()
    length = math.prod(shape) * dtype.itemsize
    with _opened(path) as stream:
        stream.seek(layout.header.get_data_offset())
        data = stream.read(length)
        stream.read(4096)  # gzip verifies its checksum only on reaching the end
    if len(data) < length:
        raise EOFError("some of its voxels are missing")
    sides = _three_sides(shape)
    if layout.is_color:
        colors = np.frombuffer(data, np.uint8).reshape(dtype.itemsize, *sides, order="F")
        voxels = np.moveaxis(colors[:3], 0, 3)
    else:
        voxels = np.frombuffer(data, dtype).reshape(*sides, -1, order="F")
    return orientations.apply_orientation(voxels, layout.to_slices)


def as_stored(slices: np.ndarray, layout: Layout) -> np.ndarray:
    """Turn [slices, rows, columns, ...] back to the order and directions of the file's axes."""
    stored_order = layout.to_slices[:, 0].astype(int)
    voxels = slices.transpose(*stored_order, *range(3, slices.ndim))
    return np.flip(voxels, tuple(np.flatnonzero(layout.to_slices[:, 1] < 0)))


@functools.lru_cache(maxsize=4096)
def _layout(path: str, *_: int) -> Layout:
    from nibabel import orientations

    header = _read_header(path)
    _check_contents(header)
    sides, affine = _three_sides(header.get_data_shape()), header.get_best_affine()
    affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    if sides[2] == 1 and not affine[:3, 2].any():  # a 2D file need not give a thickness
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise ContentError(f"has an affine that places its voxels nowhere. {_AGAIN}")

    stored = orientations.io_orientation(affine)
    across = _slicing_axis(sides, np.linalg.norm(affine[:3, :3], axis=0), stored[:, 0])
    view = orientations.axcodes2ornt(tuple(_VIEWS[int(stored[across, 0])]))
    to_slices = orientations.ornt_transform(stored, view)
    shape = tuple(sides[axis] for axis in np.argsort(to_slices[:, 0]))
    check_size(shape[2], shape[1])
    if shape[0] > _MOST_SLICES:
        raise ContentError(f"has more than the limit of {_MOST_SLICES:,} slices. Split it up.")
    return Layout(header, to_slices, shape, affine @ orientations.inv_ornt_aff(to_slices, sides))


def _slicing_axis(sides: tuple[int, ...], spacing: np.ndarray, directions: np.ndarray) -> int:
    """Choose the stored axis to cut across: a flat or a much coarser one, or else head to foot."""
    if sides.count(1) == 1:
        return sides.index(1)
    *_, middle, coarsest = np.argsort(spacing)
    is_thick = spacing[coarsest] > (_THICK - 0.01) * spacing[middle]  # headers hold float32
    return int(coarsest if is_thick else np.argmax(directions))


def _read_header(path: str) -> Any:
    """Read the fixed part alone, since `nibabel.load` would unpack extensions of any size."""
    from nibabel import Nifti1Header, Nifti2Header

    with _opened(path) as stream:
        head = stream.read(Nifti2Header.sizeof_hdr)
    for kind in (Nifti1Header, Nifti2Header):
        if kind.may_contain_header(head):
            header = kind(head[: kind.sizeof_hdr])
            if header["magic"] == kind.single_magic:
                if not header.get_data_offset():  # some writers leave it unset
                    header.set_data_offset(kind.single_vox_offset)
                return header
    raise ContentError(f"is not a NIfTI file, or is cut off inside its header. {_AGAIN}")


def _check_contents(header: Any) -> None:
    dtype, shape = header.get_data_dtype(), header.get_data_shape()
    if len(shape) < 2 or min(shape) < 1:
        raise ContentError(f"has the shape {shape}, which is no image. {_AGAIN}")
    if dtype.kind not in "uif" and not dtype.names:
        raise ContentError("holds complex or unknown numbers. Save it with real ones.")
    if math.prod(shape) * dtype.itemsize > MAX_BYTES or header.get_data_offset() > MAX_BYTES:
        raise ContentError("would take more than the limit of 1 GiB decoded. Cut it up.")
    further = [length for length in shape[3:] if length > 1]
    if further[1:] or math.prod(further) > (1 if dtype.names else MAX_BANDS):
        raise ContentError(
            f"has the shape {shape}, so it is a series of volumes. Save each time point as a "
            "file of its own."
        )


def _three_sides(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, 1)[:3]


@contextlib.contextmanager
def _opened(path: str) -> Iterator[IO[bytes]]:
    with open(path, "rb") as file:
        is_compressed = file.peek(2).startswith(b"\x1f\x8b")
        yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_compressed else file
