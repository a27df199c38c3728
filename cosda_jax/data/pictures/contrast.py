"""Maps 16-bit and float ("deep") pixels to the scale of 0 to 255, by one rule for a whole set.

The rule is usually a range for each band. MRI has no common scale, so each volume gets its own.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.bands import TAGGED_OR_FIRST, Bands, band_names, with_bands
from cosda_jax.data.pictures.decoded import Levels, Picture
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.formats import read_picture
from cosda_jax.data.pictures.ranges import Band, Range, in_units, sampled, usual_range
from cosda_jax.errors import ContentError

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
        with contextlib.suppress(BadFileError, ContentError):
            picture = with_bands(read_picture(file), bands)
            samples.append(sampled(picture))
            pictures.append(picture._replace(content=picture.values[:0].copy()))
    if not samples:
        return Measured()
    count = max(map(len, samples))  # grey and colour may be mixed
    pooled = [Band(np.hstack([own[i % len(own)].pairs for own in samples])) for i in range(count)]
    if volumes := [own for own in pictures if len(own.levels) == count]:
        with_air = np.mean([[band.has_air for band in own.levels] for own in volumes], 0) > 0.5
        is_named = [name.upper() == "CT" for name in volumes[0].names] or False
        are_ct = (with_air if is_ct is None else np.full(count, is_ct)) | np.array(is_named)
        ranges = [
            PER_VOLUME if not own else HOUNSFIELD if air else band.usual
            for own, air, band in zip(are_ct, with_air, pooled, strict=True)
        ]
        return Measured(as_contrast(ranges), tuple(are_ct.tolist()))
    ranges, is_scaled = [band.range() for band in pooled], all(own.scaling for own in pictures)
    contrast = as_contrast(ranges)
    if all(_is_plain_16_bit(own) for own in pictures):
        is_color = count == 3 and bands in ((), TAGGED_OR_FIRST)
        is_photo = is_color and np.ptp(ranges, axis=1).min() >= _WIDE
        contrast = HIGH_BYTE if is_photo or _is_stretched(pooled) else contrast
    is_uneven = any(_shade(own, contrast) for own in samples)
    extremes = as_contrast(band.extremes() for band in pooled)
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
    height, width, count = picture.values.shape
    ranges, notice = ranges_in(contrast * count)[:count], ""
    if picture.levels:
        ranges = [_fit_volume(*own, contrast) for own in zip(picture.levels, ranges, strict=True)]
    else:
        ranges, notice = _fit(picture, ranges, contrast)

    def plane(band: int) -> np.ndarray:
        result = np.empty((height, width), np.uint8 if is_8_bits else np.float32)
        low, high = ranges[band]
        for top in range(0, height, _ROWS):  # in strips, to spare memory
            levels = (in_units(picture, np.s_[top : top + _ROWS], band) - low) * 256 / (high - low)
            result[top : top + _ROWS] = np.fmin(np.fmax(levels, 0), 255)  # and NaN is black
        return result

    return map(plane, range(count)), notice


def _fit(picture: Picture, ranges: list[Range], contrast: Contrast) -> tuple[list[Range], str]:
    """Return the ranges for a picture's bands, and a warning if they leave it flat."""
    bands = sampled(picture)
    if contrast == PER_VOLUME:
        low, high = usual_range(np.array([band.pairs[0] for band in bands]))
        is_wide = high - low >= _WIDE or _is_stretched(bands)
        ranges = [HIGH_BYTE if is_wide and _is_plain_16_bit(picture) else (low, high)] * len(ranges)
    elif PER_VOLUME in ranges:
        ranges = [bands[i].range() if own == PER_VOLUME else own for i, own in enumerate(ranges)]
    elif shade := _shade(bands, contrast):
        values = [band.pairs[0] for band in bands]
        mend = f"so it would read as {shade}. Scale it to that range, or save it with 8 bits."
        raise _another_scale(np.nanmin(values), np.nanmax(values), contrast, mend)
    seen = (np.clip(band.usual, *own) for band, own in zip(bands, ranges, strict=True))
    is_flat = all(256 * np.ptp(list(seen), axis=1) / np.ptp(ranges, axis=1) < _FEW_LEVELS)
    # A dark ground with a few objects, or none, is as it should be in a set that has such ranges.
    if is_flat and (len(contrast) == 2 or not all(band.is_noise() for band in bands)):
        return ranges, f"Some images keep little contrast, as {describe(contrast)}."
    return ranges, ""


def _fit_volume(levels: Levels, wanted: Range, contrast: Contrast) -> Range:
    """Return the range for a band of a whole volume, whose outer slices are often empty."""
    low, high, _ = levels
    if wanted in (PER_VOLUME, HIGH_BYTE):  # the high byte is never chosen for volumes
        return low, high
    is_for_ct = wanted == HOUNSFIELD or (wanted[0] < 0 and wanted[1] <= HOUNSFIELD[1] < high)
    span = wanted[1] - wanted[0]
    if (is_for_ct and low >= 0) or high - low < span / 64 or low > wanted[1] + 3 * span:
        mend = "so they are not a CT's on that scale. Keep MRI and CT in separate sets."
        raise _another_scale(low, high, contrast, mend)
    return wanted


def _shade(bands: list[Band], contrast: Contrast) -> str:
    """Return "black" or "white" if all bands would read as that, and otherwise ""."""
    is_8_bits, shades = len(contrast) == 2, set[str]()
    samples = [band.pairs[0] for band in bands]
    samples = [np.hstack(samples)] if is_8_bits else samples  # one range is for all together
    for sample, (low, high) in zip(samples, ranges_in(contrast), strict=False):
        if not (values := sample[~np.isnan(sample)]).size or values.min() == values.max():
            return ""
        is_wide = contrast == HIGH_BYTE or (not is_8_bits and high >= _WIDE)
        # 12-bit images have such values beside 16-bit ones, but so has an empty frame.
        is_dim = is_wide and (is_8_bits or not all(band.is_noise() for band in bands))
        if low > -high / 256 and values.max() < high / (16 if is_dim else 256):
            shades.add("black")
        elif np.median(values[values < values.max()]) > high + 3 * (high - low):
            shades.add("white")
        else:
            return ""
    return shades.pop() if len(shades) == 1 else ""


def _another_scale(low: float, high: float, contrast: Contrast, mend: str) -> ContentError:
    holds = f"holds values from {low:.6g} to {high:.6g}"
    return ContentError(f"{holds}, but here {describe(contrast)}, {mend}")


def _is_stretched(bands: list[Band]) -> bool:
    """Tell whether the values are those of 8 bits, stretched to 16."""
    return not any(np.nansum(band.pairs % 257) for band in bands)


def _is_plain_16_bit(picture: Picture) -> bool:
    return picture.values.dtype == np.uint16 and not picture.scaling
