"""TIFF in all its kinds: compressed, tiled, georeferenced, deep, or with many bands."""

import io
import itertools
import logging
import math
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from cosda_jax.data.pictures.decoded import Picture, RefusedError, check_single, check_size
from cosda_jax.data.pictures.orientation import TURNS

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_LOSSY = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_2000_LOSSY)
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_MOST_PAGES = 64  # overviews and masks are pages too

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # we report its errors


def is_deep(path: str) -> bool:
    with tifffile.TiffFile(path) as file:
        return file.pages.first.dtype not in (np.uint8, bool)


def decode(data: bytes) -> Picture:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page: Any = file.pages.first
        _check(page, len(data))
        others: Any = itertools.islice(file.pages, 1, _MOST_PAGES)
        check_single(1 + sum(not _is_derived(other, page) for other in others))
        check_single(max(page.imagedepth, (file.imagej_metadata or {}).get("images", 1)))
        is_lossy = page.compression in _LOSSY
        is_plain = page.photometric in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
        if not (is_plain or (is_lossy and page.photometric == PHOTOMETRIC.YCBCR)):
            # Pillow knows CMYK and its kin, and turns them upright itself.
            image = Image.open(io.BytesIO(data), formats=("TIFF",))
            return Picture(image.convert("RGB"), is_lossy=is_lossy)
        values = page.asarray(squeeze=False, maxworkers=1)  # [planes, 1, H, W, samples]
        values = np.moveaxis(values[:, 0], 0, 2).reshape(page.imagelength, page.imagewidth, -1)
        bands = values.shape[2]
        has_alpha = bands in (2, 4) and EXTRASAMPLE.UNSPECIFIED not in (page.extrasamples or (0,))
        # Writers call any fourth band alpha, also near infrared.
        has_alpha = has_alpha and (bands == 2 or len(np.unique(values[::8, ::8, -1])) <= 2)
        return Picture(
            _as_shown(values[..., 0] if bands == 1 else values, page),
            TURNS.get(page.tags.valueof("Orientation", 1)),
            is_lossy,
            unused_bands=bands - (3 if bands >= 3 else 1) - has_alpha,
            white_is_zero=page.photometric == PHOTOMETRIC.MINISWHITE,
            no_data=page.nodata if "GDAL_NODATA" in page.tags else None,
        )


def _check(page: Any, length: int) -> None:
    check_size(page.imagewidth, page.imagelength)
    if page.dtype is None or page.dtype.kind not in "buif":
        raise RefusedError("holds complex or unknown numbers. Save it with real ones.")
    pixel_bytes = page.samplesperpixel * page.dtype.itemsize
    check_size(page.imagewidth, page.imagelength, pixel_bytes)
    check_size(page.tilewidth, page.tilelength * page.tiledepth, pixel_bytes)
    # tifffile would fill in what is missing with zeros.
    ends = [start + count for start, count in zip(page.dataoffsets, page.databytecounts)]  # noqa: B905
    if not page.size or len(ends) < math.prod(page.chunked) or max(ends) > length:
        raise EOFError("some of its pixels are missing")


def _is_derived(other: Any, page: Any) -> bool:
    """An overview, a thumbnail or GDAL's mask of valid pixels."""
    other = other.aspage()
    return bool(other.is_reduced or other.is_mask or 2 * other.imagewidth <= page.imagewidth)


def _as_shown(values: np.ndarray, page: Any) -> Image.Image | np.ndarray:
    if page.photometric == PHOTOMETRIC.PALETTE and values.ndim == 2 and values.itemsize == 1:
        colors = page.colormap.T[:256]
        image = Image.fromarray(values.astype(np.uint8))
        image.putpalette((colors >> 8 if colors.max() > 255 else colors).astype(np.uint8).tobytes())
        return image
    return Image.fromarray(values) if values.dtype == bool and values.ndim == 2 else values
