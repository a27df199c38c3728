"""Maps 16-bit and float ("deep") pixels to the scale of 0 to 255, by one rule for a whole set.

The rule is usually a range for each band. MRI has no common scale, so each volume gets its own.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.bands import Bands, band_names, with_bands
from cosda_jax.data.pictures.decoded import Levels, Picture, RefusedError
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.formats import read_picture
from cosda_jax.data.pictures.ranges import (
    Range,
    band_range,
    extremes_of,
    in_units,
    is_noise,
    sampled,
    usual_range,
)

# The deep pixel values that become 0 and 255: a low and a high one for each channel, in a row.
# A single pair maps every band's stored numbers to 8 bits. Empty for a set with no deep image.
Contrast = tuple[float, ...]

HIGH_BYTE = (0.0, 65536.0)
HOUNSFIELD = (-1000.0, 1000.0)  # for CT: from air to dense bone
PER_VOLUME = (0.0, 0.0)  # no common range
_FILES = 32  # that a range is taken from
_WIDE = 2**14  # 16-bit values spread so far keep 64 levels in their high byte
_FEW_LEVELS = 16
_ROWS = 256


class Measured(NamedTuple):
    """What a sample of a set's deep images shows, without their labels."""

    contrast: Contrast = ()
    is_ct: tuple[bool, ...] = ()  # for each band
    is_scaled: bool = False  # whether the files declare a scale, which gives them physical units
    is_uneven: bool = False  # whether `contrast` would leave some of them black or white
    extremes: Contrast = ()  # of each band, without lone pixels


def as_contrast(ranges: Iterable[Iterable[float]]) -> Contrast:
    """Join the bands' ranges. The last is repeated for the channels that fewer than three leave."""
    pairs = list(map(tuple, ranges))
    return tuple(float(end) for pair in pairs + pairs[-1:] * (3 - len(pairs)) for end in pair)


def ranges_in(contrast: Contrast) -> list[Range]:
    return list(zip(contrast[::2], contrast[1::2], strict=True))


def choose_contrast(deep: Sequence[File], bands: Bands = (), is_ct: bool | None = None) -> Contrast:
    """Choose the rule for a network that has none. Images on unlike scales each get their own."""
    found = measure(deep, bands, is_ct)
    if found.is_uneven:
        return as_contrast([PER_VOLUME] * max(len(bands), 1))
    spans = np.diff(found.contrast)[::2]
    # A range for each would shift a photo's colours. Only bands of unlike values need that.
    is_color = len(found.is_ct) == len(spans) == 3 and not any(found.is_ct)
    if is_color and spans.min() > np.ptp(found.contrast) / 8:
        return as_contrast([(min(found.contrast), max(found.contrast))])
    return found.contrast


def measure(deep: Sequence[File], bands: Bands = (), is_ct: bool | None = None) -> Measured:
    """Measure a sample of a set's deep files. The contrast is empty if none can be read.

    A band of volumes is taken for CT if most of them hold air, unless `is_ct` says what they are.
    """
    samples, pictures = [], []
    for file in deep[:: math.ceil(len(deep) / _FILES) or 1]:
        with contextlib.suppress(BadFileError, RefusedError):
            picture = with_bands(read_picture(file), bands)
            samples.append(sampled(picture))
            pictures.append(picture._replace(content=np.asarray(picture.content)[:0].copy()))
    if not samples:
        return Measured()
    count = max(map(len, samples))  # grey and colour may be mixed
    pooled = np.concatenate([np.resize(own, (count, *own.shape[1:])) for own in samples], 2)
    if volumes := [own for own in pictures if len(own.levels) == count]:
        with_air = np.mean([[band.has_air for band in own.levels] for own in volumes], 0) > 0.5
        is_named = [name.upper() == "CT" for name in volumes[0].names] or False
        are_ct = (with_air if is_ct is None else np.full(count, is_ct)) | np.array(is_named)
        ranges = [
            PER_VOLUME if not own else HOUNSFIELD if air else usual_range(pairs[0])
            for own, air, pairs in zip(are_ct, with_air, pooled, strict=True)
        ]
        return Measured(as_contrast(ranges), tuple(are_ct.tolist()))
    ranges, is_scaled = list(map(band_range, pooled)), all(own.scaling for own in pictures)
    contrast = as_contrast(ranges)
    if all(_is_plain_16_bit(own) for own in pictures):
        is_photo = count == 3 and not bands and np.ptp(ranges, axis=1).min() >= _WIDE
        contrast = HIGH_BYTE if is_photo or not np.nansum(pooled % 257) else contrast
    is_uneven = any(_misfit(own, contrast) for own in samples)
    extremes = as_contrast(map(extremes_of, pooled))
    return Measured(contrast, (False,) * count, is_scaled, is_uneven, extremes)


def describe(contrast: Contrast, bands: Bands = ()) -> str:
    """Say in a clause, for messages, how deep images are mapped to the scale of 0 to 255."""
    ranges = ranges_in(contrast)[: len(bands) or None]
    if len(set(ranges)) > 1:
        spans = (
            f"{name} by each volume's own range"
            if (low, high) == PER_VOLUME
            else f"{name} from {low:.5g} to {high:.5g}"
            for name, (low, high) in zip(band_names(bands), ranges, strict=False)
        )
        return f"16-bit or float images are stretched band by band: {'; '.join(spans)}"
    if ranges[0] == PER_VOLUME:
        return (
            "volumes or images are taken to have no common scale, as in MRI, so each is stretched "
            "by its own range"
        )
    if ranges[0] == HOUNSFIELD:
        return (
            "volumes are taken for CT, and share one range of Hounsfield units, from -1000 (black) "
            "to 1000 (white)"
        )
    if contrast == HIGH_BYTE:
        return "16-bit images are read by their high byte"
    low, high = contrast[:2]
    return f"16-bit or float images are stretched from {low:.6g} (black) to {high:.6g} (white)"


def stretched(picture: Picture, contrast: Contrast) -> tuple[Iterator[np.ndarray], str]:
    """Map each band of a deep picture linearly, and return them with a warning or "".

    They are float32, or uint8 under a single range. A picture on another scale is refused.
    """
    is_8_bits = len(contrast) == 2
    picture = picture._replace(scaling=()) if is_8_bits else picture
    height, width, count = np.atleast_3d(np.asarray(picture.content)).shape
    ranges = ranges_in(contrast * count)[:count]
    fit = _fit_volume(picture.levels, ranges) if picture.levels else _fit(picture, contrast, ranges)
    ranges, fault, notice = fit
    if fault:
        raise RefusedError(fault.format(describe(contrast)))

    def plane(band: int) -> np.ndarray:
        result = np.empty((height, width), np.uint8 if is_8_bits else np.float32)
        low, high = ranges[band]
        for top in range(0, height, _ROWS):  # in strips, to spare memory
            levels = (in_units(picture, np.s_[top : top + _ROWS], band) - low) * 256 / (high - low)
            result[top : top + _ROWS] = np.fmin(np.fmax(levels, 0), 255)  # and NaN is black
        return result

    return map(plane, range(count)), notice and notice.format(describe(contrast))


class _Fit(NamedTuple):
    """How a picture suits its set's rule. In the texts, {} stands for the rule."""

    ranges: list[Range]  # of its bands
    fault: str
    notice: str


def _fit(picture: Picture, contrast: Contrast, ranges: list[Range]) -> _Fit:
    sample, fault = sampled(picture), ""
    if contrast == PER_VOLUME:
        low, high = usual_range(values := sample[:, 0])
        is_wide = high - low >= _WIDE or not np.nansum(values % 257)
        ranges = [HIGH_BYTE if is_wide and _is_plain_16_bit(picture) else (low, high)] * len(ranges)
    elif PER_VOLUME in ranges:
        ranges = [
            band_range(sample[i]) if own == PER_VOLUME else own for i, own in enumerate(ranges)
        ]
    else:
        fault = _misfit(sample, contrast)
    levels = map(_levels_kept, map(usual_range, sample[:, 0]), ranges)
    is_flat = all(own < _FEW_LEVELS for own in levels)
    # A dark ground with a few objects, or none, is as it should be in a set that has such ranges.
    is_flat = is_flat and (len(contrast) == 2 or not all(map(is_noise, sample)))
    return _Fit(ranges, fault, "Some images keep little contrast, as {}." * is_flat)


def _fit_volume(levels: Sequence[Levels], ranges: list[Range]) -> _Fit:
    """Judge the whole volume, since its first and last slices are often empty."""
    fitted, fault, notice = [], "", ""
    for (low, high, has_air), wanted in zip(levels, ranges, strict=True):
        if wanted in (PER_VOLUME, HIGH_BYTE):  # the high byte is never chosen for volumes
            fitted.append((low, high))
            continue
        fitted.append(wanted)
        holds = f"holds values from {low:.6g} to {high:.6g}"
        if wanted[0] < 0 <= low and wanted[1] <= HOUNSFIELD[1] < high:
            fault = (
                f"{holds}, which are not a CT's, but here {{}}. Keep MRI and CT in separate sets."
            )
        elif shade := _shade(np.array([low, low, high]), wanted, wanted[1] / 256):
            fault = _another_scale(low, high, shade)
        elif wanted == HOUNSFIELD and not has_air:
            notice = "Some volumes hold no air, so they may not be CT. Here {}."
        elif _levels_kept((low, high), wanted) < _FEW_LEVELS:
            notice = "Some volumes keep little contrast, as {}."
    return _Fit(fitted, fault, notice)


def _misfit(sample: np.ndarray, contrast: Contrast) -> str:
    """Return the refusal of a `sampled` picture whose bands would all be black or white, or ""."""
    is_8_bits, shades = len(contrast) == 2, set[str]()
    bands = [sample[:, 0]] if is_8_bits else list(sample[:, 0])
    for values, (low, high) in zip(bands, ranges_in(contrast), strict=False):
        is_wide = contrast == HIGH_BYTE or (not is_8_bits and high >= _WIDE)
        # 12-bit images have such values beside 16-bit ones, but so has an empty frame.
        is_dim = is_wide and (is_8_bits or not all(map(is_noise, sample)))
        shades.add(_shade(values[~np.isnan(values)], (low, high), high / (16 if is_dim else 256)))
        if "" in shades or len(shades) > 1:
            return ""
    return _another_scale(np.nanmin(sample[:, 0]), np.nanmax(sample[:, 0]), shades.pop())


def _shade(values: np.ndarray, wanted: Range, black: float) -> str:
    """Return "black" or "white" if the values are on another scale than the range, or else ""."""
    if not values.size or values.min() == values.max():
        return ""
    low, high = wanted
    if low > -high / 256 and values.max() < black:
        return "black"
    return "white" * bool(np.median(values[values < values.max()]) > high + 3 * (high - low))


def _another_scale(low: float, high: float, shade: str) -> str:
    return (
        f"holds values from {low:.6g} to {high:.6g}, but here {{}}, so it would read as {shade}. "
        "Scale it to that range, or save it with 8 bits."
    )


def _levels_kept(own: Range, wanted: Range) -> float:
    return float(256 * np.ptp(np.clip(own, *wanted)) / np.ptp(wanted))


def _is_plain_16_bit(picture: Picture) -> bool:
    return np.asarray(picture.content).dtype == np.uint16 and not picture.scaling
