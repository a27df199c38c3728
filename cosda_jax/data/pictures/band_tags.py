"""Reads what a TIFF declares about its bands: their names, colours, scales, offsets and gaps."""

import contextlib
import math
from typing import Any
from xml.etree import ElementTree

from tifffile import PHOTOMETRIC

from cosda_jax.data.pictures.bands import COLORS


def declared(file: Any, indices: tuple[int, ...], count: int) -> dict[str, Any]:
    """Return these fields of a `Picture`, for the `count` bands in the pages at `indices`."""
    page = file.pages[indices[0]].aspage()
    items = _gdal_items(page, count)
    is_rgb = page.photometric == PHOTOMETRIC.RGB
    # Writers call any three bands RGB, so that alone names none.
    colors = dict(enumerate(COLORS)) if is_rgb and (items["COLORINTERP"] or count > 3) else {}
    colors |= {band: color.lower() for band, color in items["COLORINTERP"].items()}
    bands = {color: band + 1 for band, color in sorted(colors.items(), reverse=True)}
    is_tagged = items["COLORINTERP"] and bands.keys() >= set(COLORS)

    names = {band: color for band, color in colors.items() if color in COLORS}
    names = items["DESCRIPTION"] or dict(enumerate(_channel_names(file, indices, count))) or names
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
