"""Reads where a picture lies on the ground, and which of its pixels hold no data.

GDAL does the reading, through rasterio. That is slow to import, so it is only asked about a TIFF
with GeoTIFF tags, or a picture with a sidecar such as a world file.
"""

import contextlib
import functools
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from cosda_jax import texts
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.files import File, path_of
from cosda_jax.data.pictures.formats import is_tiff
from cosda_jax.errors import CosdaError

_GEO_TAGS = ("ModelTiepointTag", "ModelTransformationTag", "RPCCoefficientTag")
_DRIVERS = ["GTiff", "PNG", "JPEG", "BMP", "GIF", "WEBP"]

logging.getLogger("rasterio").setLevel(logging.CRITICAL)  # we report its errors


class Grid(NamedTuple):
    """The pixel grid of a georeferenced picture."""

    path: str
    size: tuple[int, int]
    transform: Any  # rasterio's Affine, from the column and row of a pixel's corner to x and y
    crs: Any  # rasterio's CRS, or None if the file names none

    @property
    def corners(self) -> np.ndarray:
        """The map coordinates of the four corners, as [4, 2]."""
        width, height = self.size
        pixels = np.array([[0, 0, 1], [width, 0, 1], [width, height, 1], [0, height, 1]])
        return pixels @ np.reshape(self.transform[:6], (2, 3)).T

    @property
    def bounds(self) -> tuple[float, ...]:
        """The bounding box in map coordinates: least x, least y, greatest x, greatest y."""
        return (*self.corners.min(0), *self.corners.max(0))

    def covers_the_same(self, other: "Grid") -> bool:
        """Return whether the corners agree to half a pixel of this grid, at any resolution."""
        if self.crs and other.crs and self.crs != other.crs:
            return False
        steps = np.reshape(self.transform[:6], (2, 3))[:, :2]
        return bool(np.abs(np.linalg.solve(steps, (other.corners - self.corners).T)).max() <= 0.501)

    def __str__(self) -> str:
        return describe(self.bounds, str(self.crs or "")[:60])


def describe(bounds: tuple[float, ...], system: str) -> str:
    """Write a bounding box and its coordinate system as text for messages."""
    text = "x {0:.10g} to {2:.10g}, y {1:.10g} to {3:.10g}".format(*bounds)
    return f"{text} in {system}" if system else text


@contextlib.contextmanager
def gdal(failure: str = "") -> Iterator[Any]:
    """Yield rasterio, with GDAL kept quiet. Given a `failure`, an error becomes that bad file."""
    import rasterio.features
    import rasterio.warp

    # rasterio hides its own warnings in a way that fails among threads.
    warnings.filterwarnings("ignore", module=r"rasterio(\.|$)")
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    try:
        with rasterio.Env():
            yield rasterio
    except Exception as error:  # GDAL's errors have no public type
        if not failure or isinstance(error, CosdaError | MemoryError):
            raise
        raise BadFileError(f"{failure} ({error}). Check that it opens in a GIS.") from error


def georeference_of(file: File) -> dict[str, Any]:
    """Return the keywords of `rasterio.open` that put a new raster where this picture lies.

    There are none for a plain picture, or for a bad file, which is reported when it is read.
    """
    if _may_be_a_map(path := path_of(file)):
        with contextlib.suppress(Exception), _reader(path) as source:
            if grid := _grid(source, path):
                return {"transform": grid.transform, "crs": grid.crs}
            if source.gcps[0]:
                return dict(zip(("gcps", "crs"), source.gcps, strict=True))
            if source.rpcs:
                return {"rpcs": source.rpcs}
    return {}


def grid_of(file: File) -> Grid | None:
    """Return the picture's grid, or None if it has none. A bad file is reported when it is read."""
    if _may_be_a_map(path := path_of(file)):
        with contextlib.suppress(Exception), _reader(path) as source:
            return _grid(source, path)
    return None


def masked_pixels(file: File, picture: Picture) -> np.ndarray | None:
    """Return where GDAL's mask, or else a map's alpha band, says "no data", as bool [H, W]."""
    if not isinstance(file, str):
        return None
    if picture.has_mask or any(os.path.isfile(f"{file}.{end}") for end in ("msk", "MSK")):
        with _reader(file, f"Cannot read the mask of {file}") as source:
            return source.read_masks(1) == 0
    if picture.alpha_band and grid_of(file):
        return picture.values[..., picture.alpha_band] == 0
    return None


def sidecars_of(path: str) -> list[str]:
    """List the files in which a GIS keeps what the picture itself does not hold."""
    folder, name = os.path.split(path)
    (stem, suffix), spellings = os.path.splitext(name), _spellings_in(os.path.abspath(folder))
    own = (f"{suffix}.{ending}" for ending in ("aux.xml", "msk", "ovr", "xml"))
    endings = f"{suffix[:2]}{suffix[-1:]}w".lower(), f"{suffix}w".lower(), ".wld", ".prj", *own
    names = (spellings.get((stem + end).lower(), stem + end) for end in endings)
    paths = (os.path.join(folder, each) for each in names)
    return [each for each in paths if os.access(each, os.F_OK)]


@functools.lru_cache(maxsize=256)
def _spellings_in(folder: str) -> dict[str, str]:
    """Learn the case of a folder's sidecars only once, though predictions may be written there."""
    endings = "w", ".wld", ".prj", ".xml", ".msk", ".ovr"
    return {name.lower(): name for name in os.listdir(folder) if name.lower().endswith(endings)}


def _may_be_a_map(path: str) -> bool:
    with contextlib.suppress(Exception):  # a bad file is reported when it is read
        if (has_sidecars := bool(path and sidecars_of(path))) or not is_tiff(path):
            return has_sidecars
        with tifffile.TiffFile(path) as file:
            return any(tag in file.pages.first.tags for tag in _GEO_TAGS)
    return False


@contextlib.contextmanager
def _reader(path: str, failure: str = "") -> Iterator[Any]:
    with gdal(failure) as rasterio, contextlib.ExitStack() as stack:
        path = os.path.abspath(path)
        if path.encode(errors="ignore").decode() != path:  # GDAL needs a name in UTF-8
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            stem = os.path.splitext(path)[0]
            for each in (*sidecars_of(path), path):
                os.symlink(each, link := os.path.join(folder, f"map{each[len(stem) :]}"))
            path = link
        # Other drivers follow references inside the file, to other files or to addresses.
        yield stack.enter_context(rasterio.DatasetReader(path, driver=_DRIVERS))


def _grid(source: Any, path: str) -> Grid | None:
    transform, crs = source.transform, source.crs or None
    # Writers that know of no ground give each pixel its own column and row.
    is_placeholder = not crs and tuple(map(abs, transform[:6])) == (1, 0, 0, 0, 1, 0)
    if is_placeholder or transform.is_degenerate or not np.isfinite(transform[:6]).all():
        return None
    for sidecar in () if crs else sidecars_of(path):
        if Path(sidecar).suffix.lower() == ".prj":  # GDAL reads none beside a picture
            with contextlib.suppress(ValueError, CosdaError), gdal() as rasterio:
                crs = rasterio.CRS.from_wkt(texts.read_text(sidecar))
    return Grid(path, (source.width, source.height), transform, crs)
