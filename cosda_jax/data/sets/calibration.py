"""Chooses the bands that a run reads from its sets, and the range of values for each band."""

import contextlib
import dataclasses
import logging

import numpy as np
from PIL import Image

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.bands import (
    COLORS,
    NEIGHBOURS,
    Bands,
    band_names,
    listed,
    names_in,
    places_of,
    true_colors,
    with_bands,
)
from cosda_jax.data.pictures.contrast import (
    PER_VOLUME,
    Contrast,
    Measured,
    as_contrast,
    measure,
    ranges_in,
)
from cosda_jax.data.pictures.decoded import SLICES_AS_CHANNELS, Picture
from cosda_jax.data.pictures.formats import is_deep, is_tiff, read_picture
from cosda_jax.data.pictures.pixels import count_values, resize_label, turned_back
from cosda_jax.data.pictures.ranges import in_units, usual_range
from cosda_jax.data.pictures.volumes import is_volume
from cosda_jax.data.prefetch import spread_first, spread_over
from cosda_jax.data.sets.dataset import Dataset, read_label
from cosda_jax.errors import ContentError, CosdaError
from cosda_jax.settings import MAX_BANDS

_COLOR_PICTURE = Picture(np.zeros((0, 0, 3), np.uint8))
_FILES = 4  # that show which bands a set has
_IMAGES_OF_A_CLASS, _PIXELS_OF_A_CLASS = 16, 2**12  # the pixels are of one image
_USUAL_LABELS, _MOST_LABELS = 256, 4096  # the latter are read only in search of a class
_NARROWEST_CT = 150.0  # Hounsfield units, as in a radiologist's liver window
_SAME_UNITS = 1 / 3  # the least overlap of two ranges, as a share of their union

_log = logging.getLogger(__name__)


def calibrated(
    sets: list[Dataset], bands: Bands | None = None, earlier: Contrast = ()
) -> list[Dataset]:
    """Give a source, and perhaps a target, the bands and the contrasts that suit them together.

    Unless `bands` are given, they are all that the sets share. `earlier` is the contrast of a
    network that goes on to learn from a single set.
    """
    bands = _shared_bands(sets) if bands is None else _by_name_if_moved(bands, sets)
    sets = [dataclasses.replace(own, bands=bands) for own in sets]
    first, *others = (measure(own.deep_images, bands, own.is_ct) for own in sets)
    contrasts = [_over_objects(sets[0], first)]
    if others:
        contrasts = _for_both(first, contrasts[0], others[0])
    elif len(earlier) == len(first.contrast) > 2 and _suits(earlier, first):
        contrasts = [earlier]
    return [dataclasses.replace(own, contrast=c) for own, c in zip(sets, contrasts, strict=True)]


def _shared_bands(sets: list[Dataset]) -> Bands:
    pictures = list(map(_typical_picture, sets))
    every = list(map(_all_bands, pictures))
    if not any(every):
        return NEIGHBOURS if all(len(own.levels) == 1 for own in pictures) else ()
    common = tuple(name for name in every[0] if name and places_of((name,), pictures[-1]))
    is_most = 2 * len(common) > min(map(len, every)) and any(names_in(pictures[-1]).values())
    for bands in filter(None, [*every, common * is_most, COLORS]):
        if all(places := [places_of(bands, own) for own in pictures]):
            break
    else:
        first, second = (listed(own) if own else "colour or grey images" for own in every)
        raise CosdaError(
            f"{sets[0].name} has {first}, but {sets[-1].name} has {second}, and their names do not "
            "match them up. Name them alike in the files, or choose those that both have in the "
            "same place, as in --bands 1,2,3."
        )
    if len(bands) > MAX_BANDS:
        raise CosdaError(
            f"{sets[0].name} has {len(bands)} bands, and a network takes up to {MAX_BANDS}. Choose "
            f"some with --bands.{f' {SLICES_AS_CHANNELS}' * pictures[0].may_be_slices}"
        )
    for dataset, picture, used in zip(sets, pictures, places, strict=True):
        names = names_in(picture)
        if unused := tuple(name or i + 1 for i, name in names.items() if i not in (used or ())):
            shown = ", ".join(band_names(unused))
            _log.warning("Only %s has the bands %s, so they are left out.", dataset.name, shown)
    return bands


def _by_name_if_moved(bands: Bands, sets: list[Dataset]) -> Bands:
    """Numbers count the source's bands. If the target has those elsewhere, return their names."""
    if not (bands and sets[1:]):
        return bands
    source, target = map(_typical_picture, sets)
    places = places_of(bands, source) or []
    names = tuple(names_in(source).get(place, "") for place in places)
    if all(names) and any(names_in(target).values()):
        return (
            names if places_of(names, target) not in (None, [], places_of(bands, target)) else bands
        )
    return bands


def _typical_picture(dataset: Dataset) -> Picture:
    """Return a picture without pixels that has the set's bands. Plain files are not decoded."""
    found = []
    for index in () if dataset.in_records else spread_over(dataset, _FILES):
        with contextlib.suppress(BadFileError):
            file = dataset.samples[index].image
            may_have_bands = not isinstance(file, str) or is_tiff(file) or is_volume(file)
            picture = read_picture(file) if may_have_bands else _COLOR_PICTURE
            if isinstance(picture.content, Image.Image):  # such as a palette, or CMYK
                picture = _COLOR_PICTURE
            found.append(picture._replace(content=picture.values[:0].copy()))
    widest = max(found, key=lambda own: len(names_in(own)), default=_COLOR_PICTURE)
    bands = tuple(names_in(widest).values())
    if not (others := [own for own in found if not places_of(bands, own)]):
        return widest
    if len(names_in(others[0])) == len(bands):  # the names differ, perhaps by a date
        return widest._replace(names=())
    return _COLOR_PICTURE if true_colors(widest) and not _all_bands(others[0]) else widest


def _all_bands(picture: Picture) -> Bands:
    """Return the bands that read the whole picture. Grey and plain colour need none."""
    names = tuple(names_in(picture).values())
    colors = true_colors(picture)
    is_plain = picture.color_bands or colors == [0, 1, 2] or not any(names)
    if len(names) == 1 or (len(names) == 3 and is_plain):
        return ()
    return COLORS if len(names) == 3 and colors else names


def _over_objects(dataset: Dataset, found: Measured) -> Contrast:
    """Widen each band's range over the labelled classes. In CT, narrow it down to them."""
    ranges = ranges_in(found.contrast)[: len(found.is_ct)]
    if not dataset.labelled or len(found.contrast) <= 2 or set(ranges) == {PER_VOLUME}:
        return found.contrast
    classes = _pixels_of_objects(dataset, len(ranges))
    for band, is_ct in enumerate(found.is_ct):
        ends = [usual_range(own[:, band]) for own in classes if not np.isnan(own[:, band]).all()]
        if ends and is_ct:  # with a margin, so that the tissue around them shows too
            low, high = np.min(ends), np.max(ends)
            narrowest = min(_NARROWEST_CT, np.ptp(ranges[band]))  # it may have been normalised
            margin = max((high - low) / 4, (narrowest - (high - low)) / 2)
            ranges[band] = low - margin, high + margin
        elif ranges[band] != PER_VOLUME:
            ranges[band] = np.min([*ends, ranges[band]]), np.max([*ends, ranges[band]])
    return as_contrast(ranges)


def _pixels_of_objects(dataset: Dataset, bands: int) -> list[np.ndarray]:
    """Return some pixels [N, bands] of each class but the largest, however rare it is."""
    found = [list[np.ndarray]() for _ in dataset.classes.names]
    totals = np.zeros(len(found), np.int64)
    for read, index in enumerate(spread_first(dataset)[:_MOST_LABELS]):
        if min(map(len, found)) >= (_IMAGES_OF_A_CLASS if read < _USUAL_LABELS else 1):
            break
        with contextlib.suppress(BadFileError, ContentError):
            label = read_label(dataset, sample := dataset.samples[index]).classes
            totals += (counts := count_values(label)[: len(found)])
            wanted = [own for own in np.flatnonzero(counts) if len(found[own]) < _IMAGES_OF_A_CLASS]
            if not wanted or not is_deep(sample.image):
                continue
            picture = with_bands(read_picture(sample.image), dataset.bands)
            label = resize_label(turned_back(label, picture.turn), picture.values.shape[1::-1])
            for own in wanted:
                places = np.flatnonzero(label == own)
                places = places[:: len(places) // _PIXELS_OF_A_CLASS + 1]
                values = in_units(picture, np.unravel_index(places, label.shape))
                found[own].append(values[:, np.arange(bands) % values.shape[1]])
    return [np.concatenate(own) for i, own in enumerate(found) if own and i != np.argmax(totals)]


def _for_both(source: Measured, wanted: Contrast, target: Measured) -> list[Contrast]:
    """Return both domains' contrasts, given the one that the source's objects want."""
    if min(len(source.contrast), len(target.contrast)) <= 2:
        return [wanted, target.contrast]
    usual, objects, theirs = (
        np.array(ranges_in(own)) for own in (source.contrast, wanted, target.contrast)
    )
    if any(source.is_ct + target.is_ct) or not (np.diff(usual).all() and np.diff(theirs).all()):
        are_ct = np.resize(source.is_ct, len(usual)) & np.resize(target.is_ct, len(usual))
        return [wanted, as_contrast(np.where(are_ct[:, None], objects, theirs))]
    overlap = max(_overlap(usual, theirs), _overlap(objects, theirs))
    if overlap > (0 if source.is_scaled and target.is_scaled else _SAME_UNITS):
        return [as_contrast(np.sort(np.hstack([objects, theirs]))[:, [0, -1]])] * 2
    # The target has no labels, so its range grows in the proportion that the source's did, but
    # no further than its values go.
    grown = theirs + (objects - usual) * np.diff(theirs) / np.diff(usual)
    limits = np.sort([theirs, ranges_in(target.extremes)], axis=0)
    return [wanted, as_contrast(grown.clip(limits[0, :, :1], limits[1, :, 1:]))]


def _suits(earlier: Contrast, found: Measured) -> bool:
    """Tell whether a set is in the units of a network's contrast."""
    before, now = (np.array(ranges_in(own)) for own in (earlier, found.contrast))
    if any(found.is_ct) or not np.diff(now).all():
        return np.array_equal(np.diff(before) > 0, np.diff(now) > 0)
    return _overlap(before, now) > _SAME_UNITS


def _overlap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the intersection over the union of two ranges [bands, 2], in the median band."""
    shared = np.minimum(ours[:, 1], theirs[:, 1]) - np.maximum(ours[:, 0], theirs[:, 0])
    return float(np.median(shared / np.ptp(np.hstack([ours, theirs]), axis=1)))
