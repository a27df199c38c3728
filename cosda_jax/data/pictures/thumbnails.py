"""Tells a TIFF's thumbnails, overviews and masks from its real images."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from cosda_jax.data.pictures.decoded import MAX_BYTES, MAX_PIXELS

_NAMES = re.compile(r"thumb|overview|preview|macro|^label( image)?$", re.IGNORECASE)
_LEAST_CORRELATION = 0.6


def is_marked(page: Any) -> bool:
    """Return whether the page's own tags say that it is a reduced copy or a mask."""
    return bool(page.is_reduced or page.is_mask)


def is_derived(page: Any, earlier: Sequence[Any]) -> bool:
    """Return whether the page only accompanies the `earlier` pages, the last real ones.

    Many writers leave their thumbnails unmarked, and a real image may be small too. So a small
    page counts as derived only if it is named so, or shows the same picture.
    """
    last = earlier[-1]
    if is_marked(page):
        return True
    if 2 * page.imagewidth > last.imagewidth + 1 or page.imagewidth == last.imagewidth:
        return False
    if _NAMES.search(_name(page)):
        return True
    factor = last.imagewidth / page.imagewidth
    if abs(last.imagelength / factor - page.imagelength) > 1 + page.imagelength / page.imagewidth:
        return False
    if not all(map(_can_decode, (page, last))):
        return True  # a slide's pyramid, whose first page is refused for its size
    small = _grey(page)
    if not np.ptp(small):
        return True  # a placeholder
    channels = [_grey(each) for each in earlier if each.shape == last.shape and _can_decode(each)]
    return any(_shows(small, large) for large in (sum(channels), *channels))


def _name(page: Any) -> str:
    """Return the name that the page's tags or the file's OME metadata give it."""
    for series in page.parent.series if page.parent.is_ome else ():
        if any(each is not None and each.offset == page.offset for each in series.pages):
            return series.name
    return str(page.tags.valueof("PageName") or page.description[:80])


def _can_decode(page: Any) -> bool:
    """Up to nine pages are compared at once, so each gets a part of the memory limit."""
    return page.imagewidth * page.imagelength <= MAX_PIXELS // 4 and page.nbytes <= MAX_BYTES // 4


def _grey(page: Any) -> np.ndarray:
    values = page.asarray(squeeze=False, maxworkers=1)  # [planes, depth, H, W, samples]
    return np.nan_to_num(values.mean((0, 1, 4), np.float32), posinf=0, neginf=0)


def _shows(small: np.ndarray, large: Any) -> bool:
    """Return whether `small` correlates with `large` shrunk by averaging or by skipping pixels."""
    (height, width), image = small.shape, Image.fromarray(large)
    step = round(large.shape[1] / width)
    versions = [
        np.asarray(image.resize((width, height), method))
        for method in (Image.Resampling.BOX, Image.Resampling.NEAREST)
    ]
    versions.append(large[::step, ::step][:height, :width])
    return any(
        np.corrcoef(small.ravel(), version.ravel())[0, 1] > _LEAST_CORRELATION
        for version in versions
        if version.shape == small.shape and np.ptp(version)
    )
