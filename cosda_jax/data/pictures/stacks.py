"""Lists the images of a stack: the pages of a TIFF, or the slices of a volume.

Channels that a TIFF stores as pages make one image. Its other pages are slices or time points.
"""

import collections
import contextlib
import math
import os
import struct
from typing import Any, NamedTuple

import numpy as np
import tifffile

from cosda_jax.data.pictures import nifti, thumbnails, volumes
from cosda_jax.data.pictures.files import File, Page, location, path_of
from cosda_jax.errors import ContentError
from cosda_jax.settings import MAX_BANDS

MAX_PAGES = 100_000
SUFFIXES = (".tif", ".tiff")
_TIMING = ("TimeIncrement", "TimeIncrementUnit", "finterval", "tunit")


def opened(source: Any) -> Any:
    """Open a TIFF with tifffile, without following OME metadata to other files."""
    return tifffile.TiffFile(source, _multifile=False)


def pages_of(path: str) -> list[Page]:
    """List the images of a stack. Any other file gives none, and is checked when it is read."""
    with contextlib.suppress(Exception):  # decoders raise many types
        if volumes.is_volume(path):
            return [Page(path, z + 1, (z,)) for z in range(nifti.layout_of(path).shape[0])]
        if path.lower().endswith(SUFFIXES) and _has_second_page(path):
            with opened(path) as file:
                images = images_in(file)
            return [Page(path, n, pages) for n, pages in enumerate(images, 1)] if images[1:] else []
    return []


def grid_mismatch(image: File, label: File) -> str:
    """Return the refusal of a label or channel that is not on its volume's grid, or "" if it is.

    Pictures that are no volumes pass, and so do bad files, which are reported when they are read.
    """
    own, other = (path_of(file) or location(file) for file in (image, label))
    if volumes.is_volume(image) != volumes.is_volume(label):
        return (
            f"Only one of {own} and {other} is a NIfTI file, so nothing shows how they line up. "
            "Save both as NIfTI, with the same affine."
        )
    with contextlib.suppress(Exception):
        if volumes.is_volume(image) and (difference := volumes.grid_difference(own, other)):
            return (
                f"{other} is not on the grid of {own}: {difference}. Resample it onto that grid "
                "or, if only its header is wrong, save it with that affine."
            )
    return ""


def main_page(file: Any) -> Any:
    """Return a TIFF's first page, or its second if the first is marked as a thumbnail of it."""
    first = file.pages.first
    with contextlib.suppress(IndexError):
        if first.is_reduced and not thumbnails.is_marked(second := file.pages[1].aspage()):
            return second
    return first


def has_bands_last(file: Any) -> bool:
    """Tell whether the pages are the rows of one image, as tifffile saves [H, W, bands]."""
    if not file.is_shaped or len(file.series) > 1 or file.pages.first.samplesperpixel > 1:
        return False
    (*sides, bands), axes = file.series[0].shape, file.series[0].axes
    is_narrow = len(sides) == 2 and bands <= MAX_BANDS and 2 * bands <= min(sides)
    return len(file.pages) > 1 and (axes in ("YXC", "YXS") or (axes == "QYX" and is_narrow))


def images_in(file: Any) -> list[tuple[int, ...]]:
    """Return the page indices of each image, leaving out overviews, thumbnails and masks."""
    first, seen, pages = main_page(file), set(), list[int]()
    recent = collections.deque[Any](maxlen=8)  # the pages that a thumbnail may show
    for index, page in enumerate(file.pages):
        if page.offset in seen:
            if pages[1:]:
                raise ValueError("its pages run in a circle")
            return [(first.index,)]
        if index == MAX_PAGES:
            raise ContentError(f"has more than the limit of {MAX_PAGES:,} pages. Split it up.")
        seen.add(page.offset)
        page = page.aspage()
        if index == first.index or (recent and not thumbnails.is_derived(page, recent)):
            pages.append(index)
            recent.append(page)
    imagej = file.imagej_metadata or {}
    # tifffile stops in silence where a file was cut.
    if (pages[1:] or file.is_shaped) and _goes_on_past_its_end(file):
        raise EOFError("some of its pages are missing")
    if first.imagedepth > 1 or imagej.get("images", 1) > len(pages):
        raise ContentError(
            "holds several images, but not a page for each. Save it as a plain stack, of under "
            "4 GB, or as OME-TIFF."
        )
    if pages[1:] and has_bands_last(file):
        return [tuple(pages)]
    if pages[1:] and (file.is_ome or file.is_shaped):
        images = [image for series in file.series for image in _by_axes(series)]
        kept = set(pages)
        images = [image for image in images if not kept.isdisjoint(image)]
        if sorted(index for image in images for index in image) == pages:
            return images
    channels = imagej.get("channels", 1) if first.samplesperpixel == 1 and pages[1:] else 1
    return [tuple(image) for image in np.reshape(pages, (-1, channels)).tolist()]


def _by_axes(series: Any) -> list[tuple[int, ...]]:
    """Group a series' pages into images, by the channel axis that its metadata declares."""
    indices = np.array([-1 if page is None else page.index for page in series.pages])
    outer = len(series.shape) - len(series.keyframe.shape)
    shape, axes = series.shape[:outer], series.axes[:outer]
    if "C" not in axes or np.prod(shape) != len(indices):
        return [(index,) for index in indices.tolist()]
    indices = np.moveaxis(indices.reshape(shape), axes.index("C"), -1)
    return [tuple(image) for image in indices.reshape(-1, indices.shape[-1]).tolist()]


def _goes_on_past_its_end(file: Any) -> bool:
    file.filehandle.seek(file.pages.next_page_offset)
    link = file.filehandle.read(file.tiff.offsetsize)
    return len(link) < file.tiff.offsetsize or any(link)


def _has_second_page(path: str) -> bool:
    """Follow the first page's link, in a tenth of tifffile's time: every TIFF of a set is asked."""
    with open(path, "rb") as file:
        head = file.read(16)
        order, is_big = "<" if head.startswith(b"II") else ">", b"+" in head[2:4]
        link, count, entry = ("Q", "Q", 20) if is_big else ("I", "H", 12)
        file.seek(struct.unpack_from(order + link, head, 8 if is_big else 4)[0])
        (entries,) = struct.unpack(order + count, file.read(struct.calcsize(count)))
        file.seek(entries * entry, os.SEEK_CUR)
        return any(file.read(struct.calcsize(link)))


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
    with contextlib.suppress(Exception), opened(path) as file:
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
