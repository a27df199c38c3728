"""Decodes TIFF files of all kinds: compressed, tiled, georeferenced, deep, or with many bands."""

import contextlib
import io
import logging
import math
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG

from cosda_jax.data.pictures import lossiness, stacks
from cosda_jax.data.pictures.bands import COLORS, NO_NAME
from cosda_jax.data.pictures.decoded import TURNS, Picture, check_single, check_size
from cosda_jax.data.pictures.files import Page
from cosda_jax.errors import ContentError

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEGS = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_LOSSY = (*_JPEGS, COMPRESSION.JPEG_2000_LOSSY)
_MAYBE_LOSSY = {
    COMPRESSION.WEBP: lossiness.of_webp,
    COMPRESSION.WEBP_DEPRECATED: lossiness.of_webp,
    COMPRESSION.JPEGXL: lossiness.of_jpeg_xl,
    COMPRESSION.JPEGXL_DNG: lossiness.of_jpeg_xl,
    COMPRESSION.JPEG2000: lossiness.of_jpeg_2000,
    COMPRESSION.APERIO_JP2000_RGB: lossiness.of_jpeg_2000,
    COMPRESSION.APERIO_JP2000_YCBC: lossiness.of_jpeg_2000,
    COMPRESSION.LERC: lossiness.of_lerc,
}
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # we report its errors


def is_deep(path: str) -> bool:
    with tifffile.TiffFile(path) as file:
        return stacks.main_page(file).dtype not in (np.uint8, bool)


def decode(data: bytes) -> Picture:
    """Decode a TIFF that holds one image."""
    with stacks.opened(io.BytesIO(data)) as file:
        _check(file.pages.first, len(data), 1)
        images = stacks.images_in(file)
        check_single(len(images))
        return _picture(file, images[0], io.BytesIO(data))


def decode_page(page: Page) -> Picture:
    """Decode one image of a stack."""
    with stacks.opened(page.path) as file:
        return _picture(file, page.indices, page.path)


def _picture(file: Any, indices: tuple[int, ...], source: Any) -> Picture:
    pages = [file.pages[index].aspage() for index in indices]
    for page in pages:
        _check(page, file.filehandle.size, len(pages))
    page = pages[0]
    photometric, is_lossy = page.photometric, _is_lossy(page)
    is_plain = photometric in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
    if not (is_plain or (page.compression in _LOSSY and photometric == PHOTOMETRIC.YCBCR)):
        # Pillow knows CMYK and its kin, and turns them upright itself.
        with Image.open(source, formats=("TIFF",)) as image:
            image.seek(indices[0])
            return Picture(image.convert("RGB"), is_lossy=is_lossy)
    values = np.dstack([_values(page) for page in pages]) if pages[1:] else _values(page)
    if has_bands_last := pages[1:] and stacks.has_bands_last(file):
        values = np.moveaxis(values, 2, 0)
    bands = values.shape[2]
    extras = enumerate(page.extrasamples, -len(page.extrasamples))
    alphas = [i for i, kind in extras if kind and _looks_like_alpha(values[::4, ::4, i])]
    is_narrow = isinstance(page.bitspersample, int) and values.dtype == np.uint8
    is_color = len(pages) == 3 and (file.imagej_metadata or {}).get("mode") == "composite"
    return Picture(
        _as_shown(values[..., 0] if bands == 1 else values, page),
        TURNS.get(page.tags.valueof("Orientation", 1)),
        is_lossy,
        white_is_zero=photometric == PHOTOMETRIC.MINISWHITE,
        alpha_band=alphas[0] if alphas else 0,
        has_mask=not isinstance(source, str) and any(p.aspage().is_mask for p in file.pages[:64]),
        white=2**page.bitspersample - 1 if is_narrow and page.colormap is None else 255,
        may_be_slices=len(pages) > 1 and not (has_bands_last or is_color),
        **_band_tags(file, indices, bands),
    )


def _values(page: Any) -> np.ndarray:
    """Return the page's pixels as [H, W, bands]."""
    photometric = page.photometric
    has_jpeg_planes = page.compression in _JPEGS and page.planarconfig == PLANARCONFIG.SEPARATE
    if has_jpeg_planes:  # each is a grey JPEG, which tifffile would decode as a colour one
        page.photometric = PHOTOMETRIC.MINISBLACK
    values = page.asarray(squeeze=False, maxworkers=1)  # [planes, 1, H, W, samples]
    page.photometric = photometric
    values = np.moveaxis(values[:, 0], 0, 2).reshape(page.imagelength, page.imagewidth, -1)
    if has_jpeg_planes and photometric == PHOTOMETRIC.YCBCR:
        image = Image.frombytes("YCbCr", values.shape[1::-1], values.tobytes())
        return np.asarray(image.convert("RGB"))
    return values


def _check(page: Any, length: int, channels: int) -> None:
    check_size(page.imagewidth, page.imagelength)
    if page.dtype is None or page.dtype.kind not in "buif":
        raise ContentError("holds complex or unknown numbers. Save it with real ones.")
    pixel_bytes = page.samplesperpixel * page.dtype.itemsize
    check_size(page.imagewidth, page.imagelength, pixel_bytes * channels * page.imagedepth)
    check_size(page.tilewidth, page.tilelength * page.tiledepth, pixel_bytes)
    # tifffile would fill in what is missing with zeros.
    ends = [start + count for start, count in zip(page.dataoffsets, page.databytecounts)]  # noqa: B905
    if not page.size or len(ends) < math.prod(page.chunked) or max(ends) > length:
        raise EOFError("some of its pixels are missing")


def _is_lossy(page: Any) -> bool:
    if page.compression not in _MAYBE_LOSSY or not any(page.databytecounts):
        return page.compression in _LOSSY
    fullest = int(np.argmax(page.databytecounts))
    page.parent.filehandle.seek(page.dataoffsets[fullest])
    return _MAYBE_LOSSY[page.compression](page.parent.filehandle.read(page.databytecounts[fullest]))


def _looks_like_alpha(band: np.ndarray) -> bool:
    """Writers call any fourth band alpha, also near infrared. A real one is mostly 0 or opaque."""
    levels, counts = np.unique(band, return_counts=True)
    return levels[counts.argmax()] in (0, levels[-1])


def _as_shown(values: np.ndarray, page: Any) -> Image.Image | np.ndarray:
    if page.photometric == PHOTOMETRIC.PALETTE and values.ndim == 2 and values.itemsize == 1:
        colors = page.colormap.T[:256]
        image = Image.fromarray(values.astype(np.uint8))
        image.putpalette((colors >> 8 if colors.max() > 255 else colors).astype(np.uint8).tobytes())
        return image
    return Image.fromarray(values) if values.dtype == bool and values.ndim == 2 else values


def _band_tags(file: Any, indices: tuple[int, ...], count: int) -> dict[str, Any]:
    """Return what the pages at `indices` declare of their `count` bands, as fields of a Picture."""
    page = file.pages[indices[0]].aspage()
    items = _gdal_items(page, count)
    is_rgb = page.photometric == PHOTOMETRIC.RGB
    # Writers call any three bands RGB, so that alone names none.
    colors = dict(enumerate(COLORS)) if is_rgb and (items["COLORINTERP"] or count > 3) else {}
    colors |= {band: color.lower() for band, color in items["COLORINTERP"].items()}
    bands = {color: band + 1 for band, color in sorted(colors.items(), reverse=True)}
    # Descriptions such as Band_1 would hide the colours' names, and say nothing against them.
    descriptions = items["DESCRIPTION"]
    are_numbered = descriptions and all(map(NO_NAME.fullmatch, descriptions.values()))
    is_tagged = (items["COLORINTERP"] or are_numbered) and bands.keys() >= set(COLORS)

    names = {band: color for band, color in colors.items() if color in COLORS}
    names = descriptions or dict(enumerate(_channel_names(file, indices, count))) or names
    scaling = tuple(
        (_finite(items["SCALE"].get(band)) or 1, _finite(items["OFFSET"].get(band)))
        for band in range(count)
    )
    return {
        "names": tuple(names.get(band, "") for band in range(count)),
        "color_bands": tuple(bands[color] for color in COLORS) if is_tagged else (),
        "scaling": scaling if set(scaling) != {(1, 0)} else (),
        # tifffile's own reading gives 0 if the value does not fit the type.
        "no_data": _number(page.tags.valueof("GDAL_NODATA")),
    }


def _gdal_items(page: Any, count: int) -> dict[str, dict[int, str]]:
    """Return the texts in GDAL's metadata, by their kind and their band's index."""
    items = {kind: dict[int, str]() for kind in ("COLORINTERP", "DESCRIPTION", "SCALE", "OFFSET")}
    for item in _elements(page.tags.valueof("GDAL_METADATA"), "Item"):
        kind, band = item.get("name", ""), item.get("sample", "")
        if kind in items and band in map(str, range(count)) and item.text:
            items[kind][int(band)] = item.text
    return items


def _channel_names(file: Any, indices: tuple[int, ...], count: int) -> list[str]:
    """Return the names that OME or ImageJ give the channels, if there is one for each."""
    names = []
    if count > 1 and file.is_ome:
        for pixels in _elements(file.ome_metadata, "Pixels")[:1]:
            names = [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
    elif count > 1 and isinstance(labels := (file.imagej_metadata or {}).get("Labels"), list):
        names = [str(labels[index]).partition("\n")[0] for index in indices if index < len(labels)]
    return names if len(names) == count and any(names) else []


def _elements(xml: object, tag: str) -> list[ElementTree.Element]:
    with contextlib.suppress(ElementTree.ParseError):
        return ElementTree.fromstring(xml).findall(f".//{{*}}{tag}") if isinstance(xml, str) else []
    return []


def _finite(text: str | None) -> float:
    return number if math.isfinite(number := _number(text) or 0) else 0


def _number(text: object) -> float | None:
    with contextlib.suppress(ValueError):
        return float(str(text).replace(",", "."))
    return None
