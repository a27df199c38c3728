"""Maps 16-bit and float ("deep") pixels to 8 bits, by one range of values for a whole set."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.bands import Bands, with_bands
from cosda_jax.data.pictures.decoded import Picture, RefusedError
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.formats import read_picture

# The deep pixel values that become black and white. Empty for a set with no deep image.
Contrast = tuple[float, ...]

HIGH_BYTE: Contrast = (0.0, 65536.0)
_PERCENTILES = (0.5, 99.5)
_FILES, _PIXELS = 32, 2**16  # that a range is taken from
_WIDE = 2**14  # 16-bit values spread so far keep 64 levels in their high byte
_ROWS = 256


def choose_contrast(deep: Sequence[File], bands: Bands = ()) -> Contrast:
    """Choose a set's range from a sample of its deep files. It is empty if none can be read."""
    samples = []
    for file in deep[:: math.ceil(len(deep) / _FILES) or 1]:
        with contextlib.suppress(BadFileError, RefusedError):
            samples.append(sampled(with_bands(read_picture(file), bands)))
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
    values, (low, high) = shown_bands(np.asarray(picture.content)), contrast
    _refuse_another_scale(sampled(picture), contrast)
    result = np.empty(values.shape, np.uint8)
    for top in range(0, len(values), _ROWS):  # in strips, to spare memory
        strip = values[top : top + _ROWS]
        levels = np.where(_is_data(strip, picture.no_data), strip, np.float64(low)) - low
        result[top : top + _ROWS] = (levels * 256 / (high - low)).clip(0, 255)
    return result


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
