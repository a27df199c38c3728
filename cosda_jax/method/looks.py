"""Looks restyle source images toward the target, each by a table of values [channels, 256]."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Histograms(NamedTuple):
    """The histograms available to a look, each as shares of its values [channels, 256]."""

    image: np.ndarray  # of the source image to restyle
    reference: np.ndarray  # of one target image
    source: np.ndarray  # of the whole set
    target: np.ndarray


def histogram(pixels: np.ndarray) -> np.ndarray:
    """Returns each channel's shares of the grey levels in pixels [..., channels]."""
    rows = _levels(pixels).reshape(-1, pixels.shape[-1])
    return np.stack([np.bincount(channel, minlength=256) for channel in rows.T]) / max(len(rows), 1)


def match_histograms(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Returns the table that keeps the order of our values, and gives them their histogram."""
    middles = ours.cumsum(1) - ours / 2
    table = list(map(np.searchsorted, theirs.cumsum(1), middles))
    return np.clip(table, 0, 255).astype(np.uint8)


def match_inverted(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Reverses the order, for what is bright on dark in one domain and the reverse in the other."""
    return match_histograms(ours[:, ::-1], theirs)[:, ::-1]


def apply_table(table: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return table.astype(pixels.dtype)[np.arange(len(table)), _levels(pixels)]


def _levels(pixels: np.ndarray) -> np.ndarray:
    return pixels if pixels.dtype == np.uint8 else (pixels + 0.5).astype(np.uint8)


def inverts(look: str) -> bool:
    """Tells whether the look of that name swaps bright and dark."""
    return look.endswith("inverted")


LOOKS: dict[str, Callable[[Histograms], np.ndarray]] = {
    "matched": lambda of: match_histograms(of.image, of.reference),
    "inverted": lambda of: match_inverted(of.image, of.reference),
    "set_matched": lambda of: match_histograms(of.source, of.target),
    "set_inverted": lambda of: match_inverted(of.source, of.target),
}
