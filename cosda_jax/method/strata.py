"""Divides pixels into strata, and shares the spots of a check among them.

This is the sampling design of stratified accuracy assessment, as in remote sensing. Mistakes are
rare and gather in a few places, so spots drawn evenly would mostly be wasted.
"""

from typing import NamedTuple

import numpy as np

# Where the models agree, a class's pixels are split at these quantiles of their doubt. Objects that
# both models missed hide in the background, or in any class that fills most of the picture.
_VAST_CUTS, _OTHER_CUTS = (0.6, 0.85, 0.96), (0.5,)
_VAST_AREA, _RARE_AREA = 0.5, 0.02
# A stratum's level is its kind. These are the first level of each group, and each level's guessed
# chance that no model is right. Reviews store the levels' numbers.
_VAST, _COMMON, _RARE, DISPUTED = 0, 4, 6, 8
VAST_LEVELS = range(_VAST, _COMMON)
ERROR_RATES = np.array(
    [
        *(0.001, 0.005, 0.03, 0.2),  # of a vast class, from sure to doubtful
        *(0.1, 0.35),  # of a common class
        *(0.3, 0.6),  # of a rare one
        *(0.15, 0.3, 0.3),  # disputed: between common classes; the first says a rare one; the last
    ]
)
# Those of a vast class hold where the other classes have this area for each unit of its own.
_USUAL_ODDS, _HIGHEST_RATE = 0.05, 0.4
MOST_PAIRED_CLASSES = 4  # beyond this, a stratum for each pair of classes would get too few spots
_LEAST_AREA = 0.001  # so that a class that is hardly predicted does not take every spot
_USUAL_IOU, _DISPUTE_DEVIATION = 0.75, 0.35
_EVEN_SHARE = 0.05  # of the spots go by area alone, in case the guesses are wrong


class Strata(NamedTuple):
    """A partition of N pixels into H strata."""

    of_pixel: np.ndarray  # [N]
    levels: np.ndarray  # [H], indices into ERROR_RATES
    shares: np.ndarray  # [H], of the spots


def stratify(
    predicted: np.ndarray,
    rivals: np.ndarray,
    doubt: np.ndarray,
    areas: np.ndarray,
    classes: int,
    background: int | None,
) -> Strata:
    """Groups pixels by their predicted class, by whether the models agree, and by their doubt.

    `predicted` is [models, N], with one or two models. `rivals` [N] are the likeliest other
    classes, and `areas` [N] say how much of the set each pixel stands for.
    """
    first, last = predicted[0].astype(int), predicted[-1].astype(int)
    areas = areas / areas.sum()
    class_areas = np.max([np.bincount(own, areas, classes) for own in predicted], 0)
    rarer = np.where(class_areas[first] <= class_areas[last], first, last)
    levels = DISPUTED + (class_areas[rarer] < _RARE_AREA) * (1 + (rarer == last))
    for index in np.unique(first[first == last]):
        members, area = (first == index) & (last == index), class_areas[index]
        is_vast = index == background or area > _VAST_AREA
        cuts = np.quantile(doubt[members], _VAST_CUTS if is_vast else _OTHER_CUTS)
        group = _VAST if is_vast else _RARE if area < _RARE_AREA else _COMMON
        levels[members] = group + np.searchsorted(cuts, doubt[members])
    is_paired = classes <= MOST_PAIRED_CLASSES
    pairs = first * classes + last if is_paired else 2 * rarer + (rarer == last)
    keys, of_pixel = np.unique(pairs * len(ERROR_RATES) + levels, return_inverse=True)

    # Neyman's allocation. A false pixel moves a class's IoU by about its share of that class, and
    # a missed one by that times the IoU.
    influence = 1 / (class_areas + _LEAST_AREA) * (np.arange(classes) != background)
    rates = error_rates(predicted, areas)
    deviation = np.sqrt(rates * (1 - rates))[levels]
    if_agreed = deviation * (influence[first] + _USUAL_IOU * influence[rivals])
    if_disputed = _DISPUTE_DEVIATION * (influence[first] + influence[last])
    needs = np.bincount(of_pixel, areas * np.where(first == last, if_agreed, if_disputed)) + 1e-12
    shares = (1 - _EVEN_SHARE) * needs / needs.sum() + _EVEN_SHARE * np.bincount(of_pixel, areas)
    return Strata(of_pixel, keys % len(ERROR_RATES), shares)


def error_rates(predicted: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Guesses each level's chance that no model is right, from their classes [models, N].

    Models miss a share of what there is to find. So the more room the other classes take, the more
    of them lies hidden in a vast class: under a half-cloudy sky, twenty times more than by a crack.
    """
    largest = min(np.bincount(own, areas).max() for own in predicted) / areas.sum()
    factor = max((1 - largest) / largest / _USUAL_ODDS, 1)
    rates = ERROR_RATES.copy()
    rates[VAST_LEVELS] = np.minimum(factor * rates[VAST_LEVELS], _HIGHEST_RATE)
    return rates


def next_spots(strata: Strata, counted: np.ndarray, free: np.ndarray, count: int) -> list[int]:
    """Returns up to `count` more pixels to ask, each from the stratum that most lacks one.

    The pixels must lie in random order, since each stratum gives its first that is `free` [N].
    `counted` lists the pixels that the strata already have.
    """
    size = len(strata.shares)
    taken = np.bincount(strata.of_pixel[counted], minlength=size)
    waiting = np.flatnonzero(free)
    waiting = waiting[np.argsort(strata.of_pixel[waiting], kind="stable")]
    bounds = np.searchsorted(strata.of_pixel[waiting], np.arange(size + 1))
    heads, chosen = bounds[:-1].copy(), []
    for _ in range(min(count, len(waiting))):
        stratum = np.argmax((heads < bounds[1:]) * strata.shares / (taken + 0.25))
        chosen.append(int(waiting[heads[stratum]]))
        heads[stratum] += 1
        taken[stratum] += 1
    return chosen
