"""Fits a label to its image: by its coordinates if both are maps, or else by its proportions."""

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels.cautions import Finding, Remark
from cosda_jax.data.pictures.files import File, location
from cosda_jax.data.pictures.formats import stored_size
from cosda_jax.data.pictures.maps import gdal, grid_of

_PLACED = Remark("Some labels are placed by their coordinates. What they do not reach is void.")


def have_same_proportions(size: tuple[int, ...], other: tuple[int, ...], slack: float = 0) -> bool:
    """Tell whether one size is the other times one factor, up to rounding and `slack`."""
    (width, height), (larger_width, larger_height) = sorted((size, other), key=sum)
    allowed = max(larger_width, larger_height) + slack * width * larger_height
    return abs(width * larger_height - height * larger_width) <= allowed


def reproject(classes: np.ndarray, label: File, image: File) -> tuple[np.ndarray, list[Finding]]:
    """Reproject `classes` onto the image's grid if the two differ, and say so."""
    if not (own := grid_of(label)) or not (wanted := grid_of(image)):
        return classes, []
    if wanted.covers_the_same(own) and have_same_proportions(own.size, wanted.size):
        return classes, []
    either = own.crs or wanted.crs or "EPSG:3857"  # where one is unnamed, both are in the same
    result = np.zeros(stored_size(wanted.path)[::-1], np.uint16)  # which is within the limit
    with gdal(f"Cannot place {location(label)} on {location(image)}") as rasterio:
        rasterio.warp.reproject(
            classes + np.uint16(1),  # 0 is then what the label does not reach
            result,
            src_transform=own.transform,
            src_crs=own.crs or either,
            dst_transform=wanted.transform,
            dst_crs=wanted.crs or either,
        )
    if not result.any():
        raise BadFileError(
            f"{location(label)} covers {own}, but {location(image)} covers {wanted}. Give the "
            "label of that ground, or correct the coordinates."
        )
    return np.where(result, result - 1, IGNORE).astype(np.uint8), [Finding(_PLACED)]
