"""Reprojects a georeferenced label onto the pixel grid of its image, with rasterio."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.files import File, location
from cosda_jax.data.pictures.formats import is_tiff, stored_size
from cosda_jax.data.pictures.grids import Grid, grid_of
from cosda_jax.errors import CosdaError

logging.getLogger("rasterio").setLevel(logging.CRITICAL)  # we report its errors


def import_rasterio(need: str) -> Any:
    """Import rasterio, or fail with the sentence `need` and how to install it."""
    try:
        import rasterio.features
        import rasterio.warp
    except ImportError:
        raise CosdaError(f"{need} That needs rasterio: pip install 'cosda-jax[geo]'.") from None
    # rasterio hides its own warnings in a way that fails among threads.
    warnings.filterwarnings("ignore", module=r"rasterio(\.|$)")
    return rasterio


@contextlib.contextmanager
def projecting(rasterio: Any, label: str, image: str) -> Iterator[None]:
    """Turn GDAL's errors inside the block into one that names the label and the image."""
    try:
        with rasterio.Env():  # outside one, GDAL prints its errors
            yield
    except (CosdaError, MemoryError):
        raise
    except Exception as error:  # GDAL's errors have no public type
        raise BadFileError(
            f"Cannot place {label} on {image} ({error}). Check the coordinate system of each."
        ) from error


def system_of(rasterio: Any, grid: Grid) -> Any:
    """Return the coordinate reference system of the grid's file, or None if it names none."""
    if not is_tiff(grid.path):
        return None
    with rasterio.open(Path(grid.path).absolute(), driver="GTiff") as file:
        return file.crs or None


def reproject(classes: np.ndarray, label: File, image: File) -> tuple[np.ndarray, str]:
    """Reproject `classes` onto the image's grid if the two differ. Also returns any warning."""
    if not (own := grid_of(label)):
        return classes, ""
    if not (wanted := grid_of(image)):
        notice = "Some labels have coordinates and another size than their images, which have none."
        notice += " They are taken to cover the same ground."
        return classes, notice * (own.size != stored_size(image))
    if wanted.covers_the_same(own):
        return classes, ""
    both = f"{location(label)} covers {own}, but {location(image)} covers {wanted}"
    rasterio = import_rasterio(f"{both}, so it must be placed by its coordinates.")
    with projecting(rasterio, location(label), location(image)):
        source, target = (system_of(rasterio, grid) for grid in (own, wanted))
        either = source or target or "EPSG:3857"  # where one is unnamed, both are in the same
        result = np.zeros(stored_size(wanted.path)[::-1], np.uint16)  # within the limit
        rasterio.warp.reproject(
            classes + np.uint16(1),  # 0 is then what the label does not reach
            result,
            src_transform=rasterio.Affine(*own.transform),
            src_crs=source or either,
            dst_transform=rasterio.Affine(*wanted.transform),
            dst_crs=target or either,
            resampling=rasterio.warp.Resampling.nearest,
        )
    if not result.any():
        raise BadFileError(f"{both}. Give the label of that ground, or mend the coordinates.")
    notice = "Some labels cover other ground than their images, and are placed by coordinates."
    notice += "" if result.all() else " What they do not reach is void."
    return np.where(result, result - 1, IGNORE).astype(np.uint8), notice
