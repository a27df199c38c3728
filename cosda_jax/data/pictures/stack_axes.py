"""Reads which pages of a TIFF stack are slices, and which are time points."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
import tifffile

from cosda_jax.data.pictures import stacks

_TIMING = ("TimeIncrement", "TimeIncrementUnit", "finterval", "tunit")


class StackAxes(NamedTuple):
    """The axes along which a file's images lie. Channels are part of an image."""

    lengths: dict[str, int]  # of T and Z, the slower first
    is_ome: bool
    timing: dict[str, Any]  # the metadata that gives the time between frames
    are_declared: bool = False  # otherwise its pages are only taken for slices

    def time_point(self, page: int) -> int | None:
        """Returns the time point of a page, both counted from 1, or None if there is no time."""
        if "T" not in self.lengths:
            return None
        place = np.unravel_index(page - 1, list(self.lengths.values()))
        return int(place[list(self.lengths).index("T")]) + 1


def axes_of(path: str, pages: int) -> StackAxes:
    """Reads the axes of a file of so many images. Pages that declare none are slices."""
    slices = {"Z": pages} if pages else {}
    # It may be no TIFF, or its metadata may be damaged, for which tifffile raises many types.
    with contextlib.suppress(Exception), stacks.opened(path) as file:
        if file.is_ome or file.is_imagej or file.is_shaped:
            declared = zip(file.series[0].axes, file.series[0].shape, strict=True)
            lengths = {axis: length for axis, length in declared if axis in "TZ"}
            known = ome_pixels(file)[0] if file.is_ome else file.imagej_metadata or {}
            timing = {
                key: known[key] for key in _TIMING if key in known and str(known[key]).isascii()
            }
            is_whole = math.prod(lengths.values()) == pages
            return StackAxes(lengths if is_whole else slices, file.is_ome, timing, is_whole)
    return StackAxes(slices, False, {})


def ome_pixels(file: Any) -> list[dict[str, Any]]:
    """Returns the attributes of each image's pixels in an OME-TIFF."""
    images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
    return [image["Pixels"] for image in np.atleast_1d(images)]
