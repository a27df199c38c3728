"""Maps 16-bit and float ("deep") pixels to 8 bits, by one rule for a whole set.

The rule is usually one range of values. MRI has no common scale, so there each volume gets its own.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.bands import Bands, with_bands
from cosda_jax.data.pictures.decoded import Levels, Picture, RefusedError
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.formats import read_picture

# The deep pixel values that become black and white. Empty for a set with no deep image.
Contrast = tuple[float, ...]

HIGH_BYTE: Contrast = (0.0, 65536.0)
HOUNSFIELD: Contrast = (-1000.0, 1000.0)  # for CT: from air to dense bone
PER_VOLUME: Contrast = (0.0, 0.0)  # no common range
_PERCENTILES = (0.5, 99.5)
_FILES, _PIXELS = 32, 2**16  # that a range is taken from
_WIDE = 2**14  # 16-bit values spread so far keep 64 levels in their high byte
_ROWS = 256


def choose_contrast(deep: Sequence[File], bands: Bands = (), is_ct: bool | None = None) -> Contrast:
    """Choose a set's range from a sample of its deep files. It is empty if none can be read.

    Volumes are taken for CT if most of them hold air, unless `is_ct` says what they are.
    """
    samples, with_air = [], []
    for file in deep[:: math.ceil(len(deep) / _FILES) or 1]:
        with contextlib.suppress(BadFileError, RefusedError):
            picture = with_bands(read_picture(file), bands)
            samples.append(sampled(picture))
            with_air += [_has_air(picture)] if picture.levels else []
    if with_air:
        if is_ct is not False and np.mean(with_air) > 0.5:
            return HOUNSFIELD
        return contrast_of(np.concatenate(samples, dtype=np.float64)) if is_ct else PER_VOLUME
    return contrast_of(np.concatenate(samples)) if samples else ()


def contrast_of(values: np.ndarray) -> Contrast:
    """Choose the range for these pixel values: their high byte, or else two percentiles."""
    if not values.size:
        return HIGH_BYTE
    if values.dtype == np.uint16 and not (values % 257).any():
        return HIGH_BYTE
    low, high = np.percentile(_without_fill(values.astype(np.float64)), _PERCENTILES)
    if values.dtype == np.uint16 and high - low >= _WIDE:
        return HIGH_BYTE
    if low == high:  # a few bright specks on an even ground
        low, high = values.min(), max(values.max(), low + 1e-6 * max(abs(low), 1))
    return float(low), float(high)


def describe(contrast: Contrast) -> str:
    """Say in a clause, for messages, how deep images are mapped to 8 bits."""
    if contrast == PER_VOLUME:
        return (
            "volumes are taken to have no common scale, as in MRI, so each volume is stretched by "
            "its own range"
        )
    if contrast == HOUNSFIELD:
        return (
            "volumes are taken for CT, and share one range of Hounsfield units, from -1000 (black) "
            "to 1000 (white)"
        )
    if contrast == HIGH_BYTE:
        return "16-bit images are read by their high byte"
    return f"deep images are stretched from {contrast[0]:.6g} (black) to {contrast[1]:.6g} (white)"


def shown_bands(values: np.ndarray) -> np.ndarray:
    """Keep the first three bands as [H, W, 3] or, if there are fewer, the first as [H, W]."""
    if values.ndim == 2:
        return values
    return values[..., :3] if values.shape[2] >= 3 else values[..., 0]


def sampled(picture: Picture) -> np.ndarray:
    """Return a flat, evenly spaced sample of the picture's values, without no-data values."""
    values = shown_bands(np.asarray(picture.content))
    step = math.ceil(math.sqrt(values.size / _PIXELS))
    values = values[::step, ::step].ravel()
    return values[_is_data(values, picture.no_data)]


def stretched(picture: Picture, contrast: Contrast) -> np.ndarray:
    """Map a deep picture linearly to uint8. Refuse one that would be all black or all white."""
    values, (low, high) = shown_bands(np.asarray(picture.content)), _range_for(picture, contrast)
    result = np.empty(values.shape, np.uint8)
    for top in range(0, len(values), _ROWS):  # in strips, to spare memory
        strip = values[top : top + _ROWS]
        levels = np.where(_is_data(strip, picture.no_data), strip, np.float64(low)) - low
        result[top : top + _ROWS] = (levels * 256 / (high - low)).clip(0, 255)
    return result


def volume_notice(picture: Picture, contrast: Contrast) -> str:
    """Return a warning if the picture's volume does not suit the set's rule, or else ""."""
    if contrast == HOUNSFIELD and not _has_air(picture):
        return f"Some volumes hold no air, so they may not be CT. Here {describe(contrast)}."
    return ""


def _shown_levels(picture: Picture) -> tuple[Levels, ...]:
    return picture.levels[: 3 if picture.levels[2:] else 1]


def _has_air(picture: Picture) -> bool:
    return all(band.has_air for band in _shown_levels(picture))


def _range_for(picture: Picture, contrast: Contrast) -> tuple[Any, ...]:
    """Return the values that become black and white, as numbers or as arrays by band."""
    if not picture.levels:
        if contrast == PER_VOLUME:
            return contrast_of(sampled(picture))
        _refuse_another_scale(sampled(picture), contrast)
        return contrast
    lows, highs, _ = np.array(_shown_levels(picture)).T
    if contrast in (PER_VOLUME, HIGH_BYTE):  # the high byte is never chosen for volumes
        return lows, highs
    if contrast == HOUNSFIELD and lows.min() >= 0 and highs.max() > HOUNSFIELD[1]:
        raise RefusedError(
            f"holds values from {lows.min():.6g} to {highs.max():.6g}, which are not a CT's, but "
            f"here {describe(contrast)}. Keep MRI and CT in separate sets."
        )
    # The whole volume is judged, since its first and last slices are often empty.
    _refuse_another_scale(np.linspace(lows.min(), highs.max()), contrast)
    return contrast


def _without_fill(values: np.ndarray) -> np.ndarray:
    """Drop a lowest or highest value far from all others, such as -9999, which marks no data."""
    rest = values[(values > values.min()) & (values < values.max())]
    if rest.size < values.size / 4 or not (span := np.ptp(rest)):
        return values
    return values[(values >= rest.min() - 2 * span) & (values <= rest.max() + 2 * span)]


def _is_data(values: np.ndarray, no_data: float | None) -> np.ndarray:
    # Writers mark gaps with NaN, or with the largest float.
    is_data = np.abs(values) < np.float64(1e30)
    return is_data if no_data is None else is_data & (values != no_data)


def _refuse_another_scale(values: np.ndarray, contrast: Contrast) -> None:
    if not values.size or values.min() == values.max():
        return
    low, high = contrast
    is_black = low > -high / 256 and values.max() < high / (16 if contrast == HIGH_BYTE else 256)
    if is_black or np.median(values[values < values.max()]) > high + 3 * (high - low):
        raise RefusedError(
            f"holds values from {values.min():.6g} to {values.max():.6g}, but here "
            f"{describe(contrast)}, so it would read as {'black' if is_black else 'white'}. "
            "Scale it to that range, or save it with 8 bits."
        )
