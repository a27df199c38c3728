"""Reads a picture's georeferencing from its GeoTIFF tags or its world file."""

import contextlib
import functools
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from cosda_jax.data.pictures.files import File, path_of
from cosda_jax.data.pictures.formats import is_tiff, stored_size
from cosda_jax.data.pictures.stacks import main_page

_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _RPC = 33550, 33922, 34264, 34735, 50844
_TAGS = (_SCALE, _TIEPOINTS, _MATRIX, _KEYS, 34736, 34737, _RPC)
_RASTER_TYPE, _GEOGRAPHIC, _PROJECTED = 1025, 2048, 3072
_PIXEL_IS_POINT, _USER_DEFINED = 2, 32767
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


class Grid(NamedTuple):
    """The pixel grid of a georeferenced picture: its size, affine transform and EPSG code."""

    path: str
    size: tuple[int, int]
    # x = a * column + b * row + c and y = d * column + e * row + f, of a pixel's corner.
    transform: tuple[float, ...]
    epsg: int | None = None  # None if its coordinate system has no code, or is not named

    @property
    def corners(self) -> np.ndarray:
        """The map coordinates of the four corners, as [4, 2]."""
        width, height = self.size
        pixels = np.array([[0, 0, 1], [width, 0, 1], [width, height, 1], [0, height, 1]])
        return pixels @ np.reshape(self.transform, (2, 3)).T

    @property
    def bounds(self) -> tuple[float, ...]:
        """The bounding box in map coordinates: least x, least y, greatest x, greatest y."""
        return (*self.corners.min(0), *self.corners.max(0))

    def covers_the_same(self, other: "Grid") -> bool:
        """Return whether the corners agree to half a pixel of this grid, at any resolution."""
        if self.epsg and other.epsg and self.epsg != other.epsg:
            return False
        steps = np.reshape(self.transform, (2, 3))[:, :2]
        shifts = np.linalg.solve(steps, (other.corners - self.corners).T)
        return bool(np.abs(shifts).max() <= 0.501)

    def __str__(self) -> str:
        return describe(self.bounds, f"EPSG:{self.epsg}" if self.epsg else "")


def describe(bounds: tuple[float, ...], system: str) -> str:
    """Write a bounding box and its coordinate system as text for messages."""
    text = "x {0:.10g} to {2:.10g}, y {1:.10g} to {3:.10g}".format(*bounds)
    return f"{text} in {system}" if system else text


def grid_of(file: File) -> Grid | None:
    """Return the picture's grid, or None if it has none. A bad file is reported when it is read."""
    if not (path := path_of(file)):
        return None
    with contextlib.suppress(Exception):  # decoders raise many types
        tags, size = _header(path)
        keys = tags[_KEYS][2] if _KEYS in tags else ()
        codes = {keys[at]: keys[at + 3] for at in range(4, len(keys) - 3, 4) if not keys[at + 1]}
        transform = _from_tags(tags, codes) or _from_world_file(path)
        # Writers that know of no ground give each pixel its own column and row.
        is_placeholder = not codes and tuple(map(abs, transform)) == (1, 0, 0, 0, 1, 0)
        if transform and not is_placeholder and np.isfinite(transform).all():
            a, b, _, d, e, _ = transform
            code = codes.get(_PROJECTED, codes.get(_GEOGRAPHIC))
            code = None if code == _USER_DEFINED else code
            return Grid(path, size or stored_size(path), transform, code) if a * e - b * d else None
    return None


def map_tags(file: File) -> list[tuple[Any, ...]]:
    """Return the tags that georeference a TIFF as this file is, as tifffile's `extratags`."""
    tags: dict[int, tuple[Any, ...]] = {}
    with contextlib.suppress(Exception):
        tags = _header(path_of(file))[0]
    if not tags.keys() & {_TIEPOINTS, _MATRIX, _RPC}:
        if not (grid := grid_of(file)):
            return []
        a, b, c, d, e, f = grid.transform
        tags = {_MATRIX: ("d", 16, (a, b, 0, c, d, e, 0, f, 0, 0, 0, 0, 0, 0, 0, 1))}
    return [(code, *tag, False) for code, tag in tags.items()]


def _header(path: str) -> tuple[dict[int, tuple[Any, ...]], tuple[int, int] | None]:
    if not is_tiff(path):
        return {}, None
    with tifffile.TiffFile(path) as file:
        page = main_page(file)
        tags = {}
        for tag in filter(None, map(page.tags.get, _TAGS)):
            # Text is kept byte for byte, since the keys point into it.
            file.filehandle.seek(tag.valueoffset)
            is_text = tag.dtype == tifffile.DATATYPE.ASCII
            value = file.filehandle.read(tag.count) if is_text else np.ravel(tag.value).tolist()
            tags[tag.code] = (tag.dtype, tag.count, value)
        return tags, (page.imagewidth, page.imagelength)


def _from_tags(tags: dict[int, tuple[Any, ...]], codes: dict[int, int]) -> tuple[float, ...]:
    if _SCALE in tags and _TIEPOINTS in tags and all(tags[_SCALE][2][:2]):
        (across, down), (column, row, _, x, y) = tags[_SCALE][2][:2], tags[_TIEPOINTS][2][:5]
        down = abs(down)  # GDAL takes a negative one for a writer's slip, and keeps north up
        transform = (across, 0.0, x - column * across, 0.0, -down, y + row * down)
    elif _MATRIX in tags:
        transform = tuple(tags[_MATRIX][2][index] for index in (0, 1, 3, 4, 5, 7))
    else:
        return ()
    return _from_centre(*transform) if codes.get(_RASTER_TYPE) == _PIXEL_IS_POINT else transform


def _from_world_file(path: str) -> tuple[float, ...]:
    """Read the first six numbers, as GDAL does. Comments and further lines are passed over."""
    if not (world := _world_file(path)):
        return ()
    text = Path(world).read_text("utf-8-sig", "replace").replace(",", ".")
    lines = [line for line in map(str.strip, text.splitlines()) if line]
    numbers = map(_NUMBER.match, lines[:6] if lines[5:] else text.split()[:6])
    a, d, b, e, c, f = (float(number[0]) for number in numbers if number)
    return _from_centre(a, b, c, d, e, f)


def _world_file(path: str) -> str | None:
    """Find the picture's world file, whatever the letter case of its name."""
    folder, name = os.path.split(os.path.abspath(path))
    stem, suffix = os.path.splitext(name)
    for ending in (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld"):
        wanted = stem + ending
        if not os.path.isfile(os.path.join(folder, wanted)):
            wanted = _world_files_in(folder, os.stat(folder).st_mtime_ns).get(wanted.lower(), "")
        if wanted:
            return os.path.join(folder, wanted)
    return None


@functools.lru_cache(maxsize=256)
def _world_files_in(folder: str, _modified: int) -> dict[str, str]:
    """List a folder once, and not once for each picture in it."""
    names = sorted(os.listdir(folder))
    return {name.lower(): name for name in names if name.lower().endswith(("w", ".wld"))}


def _from_centre(a: float, b: float, c: float, d: float, e: float, f: float) -> tuple[float, ...]:
    """Shift a transform of pixel centres to one of pixel corners."""
    return a, b, c - (a + b) / 2, d, e, f - (d + e) / 2
