"""Measures the range of values in each band of 16-bit or float pictures."""

import math
from typing import Any

import numpy as np

from cosda_jax.data.pictures.decoded import Picture

Range = tuple[float, float]

_PERCENTILES = (0.5, 99.5)
_SAMPLED_VALUES = 2**16  # of one picture
_NOISE_CORRELATION = 0.5  # neighbouring pixels are far more alike than this in any scene


def in_units(picture: Picture, pixels: Any, band: int | slice = np.s_[:]) -> np.ndarray:
    """Return the values at the index `pixels` after any declared scale, with NaN for no data."""
    stored = picture.values[..., band][pixels]
    is_data = np.abs(stored) < np.float64(1e30)  # writers mark gaps with NaN or the largest float
    if picture.no_data is not None:
        is_data &= stored != picture.no_data
    values = np.where(is_data, stored, np.float64(np.nan))
    if picture.scaling:
        scales, offsets = np.transpose(picture.scaling)
        return values * scales[band] + offsets[band]
    return values


class Band:
    """A sample of one band's pixels, each with its right-hand neighbour, as [2, pixels]."""

    def __init__(self, pairs: np.ndarray) -> None:
        self.pairs, self.usual = pairs, usual_range(pairs[0])

    def is_noise(self) -> bool:
        """Tell whether it shows nothing within its usual range."""
        pairs = self.pairs[:, ~np.isnan(self.pairs).any(0)].clip(*self.usual)
        is_flat = not pairs.size or not np.ptp(pairs, axis=1).all()
        return is_flat or bool(np.corrcoef(pairs)[0, 1] < _NOISE_CORRELATION)

    def range(self) -> Range:
        """Return the usual range. If that holds only noise, it grows over the few objects."""
        low, high = self.usual
        if not self.is_noise():
            return low, high
        pairs, span = self.pairs[:, _is_measured(self.pairs).all(0)], high - low
        # A hot pixel is alone, whereas an object's neighbour stands out too.
        dark, bright = pairs[:, pairs.max(0) < low - span], pairs[:, pairs.min(0) > high + span]
        return (
            float(np.percentile(dark, 10)) if dark.size else low,
            float(np.percentile(bright, 90)) if bright.size else high,
        )

    def extremes(self) -> Range:
        """Return the lowest and the highest value that two neighbours reach."""
        pairs = self.pairs[:, _is_measured(self.pairs).all(0)]
        return pairs.max(0).min(initial=np.inf), pairs.min(0).max(initial=-np.inf)


def sampled(picture: Picture) -> list[Band]:
    """Return evenly spaced pixels of each band."""
    height, width, bands = picture.values.shape
    step = math.ceil(math.sqrt(height * width * bands / _SAMPLED_VALUES))
    columns = np.minimum(np.arange(0, width, step) + np.array([[0], [1]]), width - 1)
    values = in_units(picture, np.s_[::step, columns])  # [rows, 2, columns, bands]
    return list(map(Band, values.transpose(3, 1, 0, 2).reshape(bands, 2, -1)))


def usual_range(values: np.ndarray) -> Range:
    """Return two outer percentiles of the values, which a glint or a fill value does not move."""
    if not (values := values[_is_measured(values)]).size:
        return 0.0, 1.0
    low, high = np.percentile(values, _PERCENTILES)
    if low == high:  # a few bright specks on an even ground
        low, high = values.min(), max(values.max(), low + 1e-6 * max(abs(low), 1))
    return float(low), float(high)


def _is_measured(values: np.ndarray) -> np.ndarray:
    """Rule out NaN, and a lowest or highest value far from all others, such as -9999."""
    known = values[is_known := ~np.isnan(values)]
    rest = known[(known > known.min(initial=np.inf)) & (known < known.max(initial=-np.inf))]
    if not rest.size or rest.size < known.size / 4 or not (span := np.ptp(rest)):
        return is_known
    return (values >= rest.min() - 2 * span) & (values <= rest.max() + 2 * span)
