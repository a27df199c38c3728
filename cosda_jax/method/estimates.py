"""Estimates IoU and class areas from answers at a stratified sample of pixels.

Each stratum's area is known, and its answers say how that area divides among the true classes. A
Bayesian bootstrap turns this into many plausible confusion matrices, whose spread gives the
intervals. Every stratum also holds a few imagined answers, which stand for the mistakes that so
small a sample can miss.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from cosda_jax.classes import IGNORE
from cosda_jax.method.strata import (
    DISPUTED,
    ERROR_RATES,
    MOST_PAIRED_CLASSES,
    VAST_LEVELS,
    Strata,
    error_rates,
)

_DRAWS = 600
_QUANTILES = (0.05, 0.5, 0.95)
# An answer counts for less than one, since a bootstrap of a handful understates their variance.
# It counts for less still where strata are mixed: with many classes, or made for other models.
_TRUST, _MIXED_TRUST = 0.55, 0.45
# A stratum imagines some answers at the guessed rates, and some like those of its whole level. The
# more strata a level has, the fewer answers each gets, and the more it borrows instead of guessing.
_GUESSED, _BORROWED, _MOST_BORROWED = 0.2, 0.4, 3
_LEVEL_GUESSED = 1.5  # answers at the guessed rates, in a level's own
# In a vast class, mistakes are too rare for the answers to show, yet add up. So each level imagines
# this part of a mistake, among as many right answers as give it this part of the next level's rate.
_MISSED, _SURER, _LEAST_ERROR_RATE = 0.5, 0.55, 0.003
_IMAGINED_PIXELS = 4
_SPLIT_ERROR_RATES = (0.15, 0.15)  # of the levels that hold the two kinds of change
_RIVAL_SHARE = 0.8  # of the guessed mistakes; the others are any class


class Population(NamedTuple):
    """N pixels that stand for a whole set."""

    strata: Strata
    areas: np.ndarray  # [N], how much of the set each stands for
    rivals: np.ndarray  # [N], the likeliest class besides the predicted one
    clusters: np.ndarray  # [N], the image or region that each lies in
    coverage: float  # the share of the set's clusters that have pixels here


class Draws(NamedTuple):
    """Plausible values, in percent. A class that nothing predicts or names has the IoU NaN."""

    iou: np.ndarray  # [models, draws, C]
    shares: np.ndarray  # [draws, C], of the true classes


def posterior(
    population: Population,
    predicted: np.ndarray,
    spots: np.ndarray,
    answers: np.ndarray,
    classes: int,
    splits: np.ndarray | None = None,
) -> Draws:
    """Draws the IoU of models that predict [models, N], from `answers` at the pixels `spots`.

    An answer of IGNORE is "can't tell", and its share of the stratum is left out as void is.
    A model that the strata were not made from needs its `splits`, as `changes` gives them.
    """
    rng, told = np.random.default_rng(0), answers != IGNORE
    cells, levels = _split(population.strata, splits)
    trust = _TRUST if splits is None and classes <= MOST_PAIRED_CLASSES else _MIXED_TRUST
    is_known = np.zeros((len(predicted), classes), bool)
    for known, own in zip(is_known, predicted, strict=True):
        known[own] = known[answers[told]] = True

    def by_cell(weights: np.ndarray) -> np.ndarray:
        return _sums(cells[spots], weights, len(levels))

    # An imagined answer lies at a random pixel of its stratum, and names one of its likely classes.
    areas, real = _bootstrap(rng, population, cells, spots, trust)
    likely = _options(population, predicted, spots)
    seen = cells[spots][told], likely[told], answers[told]
    rates = _imagined_rates(rng, error_rates(predicted, population.areas), levels, *seen, trust)
    pixels = _members(rng, cells, len(levels))
    anything = rng.choice(np.flatnonzero(is_known.any(0)), (*pixels.shape, 1))
    options = np.concatenate([_options(population, predicted, pixels), anything], -1)
    imagined = rng.gamma(rates[:, :, None] / _IMAGINED_PIXELS, size=options.shape) + 1e-30
    # The last two stand for no model being right, which a dispute of two classes does not allow.
    imagined[..., -2:] *= (options[..., -2:, None] != options[..., None, :-2]).all(-1)

    # The area that can be told is divided among a stratum's answers, real and imagined.
    areas *= 1 - by_cell(real * ~told) / (by_cell(real) + _GUESSED)
    real *= trust * told
    each = areas / (by_cell(real) + imagined.sum((2, 3)))
    real, imagined = real * each[:, cells[spots]], imagined * each[:, :, None, None]

    def joined(of_real: np.ndarray, of_imagined: np.ndarray) -> np.ndarray:
        of_imagined = np.broadcast_to(of_imagined, options.shape).reshape(_DRAWS, -1)
        return np.hstack([np.broadcast_to(of_real, real.shape), of_imagined])

    weights, truth = joined(real, imagined), joined(answers * told, options)
    true_areas, iou = _sums(truth, weights, classes), []
    for own, known in zip(predicted, is_known, strict=True):
        said = joined(own[spots], own[pixels][..., None])
        hits = _sums(said, weights * (said == truth), classes)
        union = true_areas + _sums(said, weights, classes) - hits
        iou.append(np.where(known, hits / np.maximum(union, 1e-300), np.nan))
    return Draws(100 * np.array(iou), 100 * true_areas / true_areas.sum(1, keepdims=True))


def changes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Marks each pixel with 0 if two models agree, 1 if the later says a rarer class, or else 2."""
    counts = np.bincount(before, minlength=IGNORE)
    return (before != after) * np.where(counts[after] < counts[before], 1, 2)


def mean_iou(iou: np.ndarray, background: int | None) -> np.ndarray:
    """Averages [..., C] over the classes that have an IoU, without the background."""
    counts = ~np.isnan(iou) & (np.arange(iou.shape[-1]) != background)
    return np.where(counts, iou, 0).sum(-1) / np.maximum(counts.sum(-1), 1)


def interval(draws: np.ndarray) -> list[float]:
    """Returns the low end, the median and the high end of the draws' central 90%."""
    return [round(float(value), 2) for value in np.quantile(draws, _QUANTILES)]


def _split(strata: Strata, splits: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns each pixel's stratum after the split, and their levels. A kind of change has one."""
    codes = 3 * strata.of_pixel.astype(int) + (0 if splits is None else splits)
    is_used = np.bincount(codes) > 0
    origins, kinds = np.divmod(np.flatnonzero(is_used), 3)
    levels = np.where(kinds, len(ERROR_RATES) - 1 + kinds, strata.levels[origins])
    return (np.cumsum(is_used) - 1)[codes], levels


def _bootstrap(
    rng: np.random.Generator,
    population: Population,
    cells: np.ndarray,
    spots: np.ndarray,
    trust: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws the strata's areas [draws, strata], and the answers' weights [draws, spots].

    In a sample of two stages, the variance is that between clusters as far as the set goes beyond
    them, and that between spots for the rest.
    """
    _, areas, _, clusters, coverage = population
    shape = cells.max() + 1, clusters.max() + 1
    table = np.bincount(cells * shape[1] + clusters, areas, np.prod(shape)).reshape(shape)
    of_clusters = _weights(rng, 1 - coverage, shape[1])
    of_spots = _weights(rng, coverage / trust, len(spots))
    return of_clusters @ table.T, of_spots * of_clusters[:, clusters[spots]]


def _options(population: Population, predicted: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Lists the likely classes of pixels, as [..., models + 1]: each model's, and the rival."""
    return np.stack([own[pixels] for own in (*predicted, population.rivals)], -1)


def _imagined_rates(
    rng: np.random.Generator,
    guessed: np.ndarray,
    levels: np.ndarray,
    cells: np.ndarray,
    options: np.ndarray,
    answers: np.ndarray,
    trust: float,
) -> np.ndarray:
    """Returns how many answers each stratum imagines for each option, and for any other class.

    The guesses follow how good the models prove overall. Strata of one level share a draw of their
    rates, so that many thin strata do not add up to a false certainty. The result is
    [draws, strata, models + 2].
    """
    models = options.shape[1] - 1
    matches = options == answers[:, None]
    matches[:, -1] &= ~matches[:, :-1].any(1)
    matches = np.column_stack([matches, ~matches.any(1)])
    seen = np.zeros((len(ERROR_RATES) + len(_SPLIT_ERROR_RATES), models + 2))
    np.add.at(seen, levels[cells], trust * matches / matches.sum(1, keepdims=True))

    def with_errors(rates: np.ndarray) -> np.ndarray:
        mistakes = rates[:, None] * [_RIVAL_SHARE, 1 - _RIVAL_SHARE]
        return np.hstack([np.tile((1 - rates[:, None]) / models, models), mistakes])

    def dirichlet(counts: np.ndarray) -> np.ndarray:
        weights = rng.gamma(counts) + 1e-30
        return weights / weights.sum(-1, keepdims=True)

    usual = np.append(guessed, _SPLIT_ERROR_RATES)
    agreed = seen[:DISPUTED]  # in a dispute one model is mostly right, however poor both are
    surprise = _surprise(usual[:DISPUTED], agreed[:, :models].sum(1), agreed[:, models:].sum(1))
    # A model that seldom marks too much may mark too little, so misses are never guessed rarer.
    of_misses = max(surprise, 0)
    shifts = np.where(np.isin(range(len(usual)), VAST_LEVELS), of_misses, surprise)
    guesses = with_errors(_shifted(usual, shifts))
    surer, least = _shifted([_SURER, _LEAST_ERROR_RATE], of_misses)
    shared = dirichlet(np.tile(seen + _LEVEL_GUESSED * guesses, (_DRAWS, 1, 1)))
    strata = np.bincount(levels, minlength=len(seen)).clip(1)[:, None]
    borrowed = np.minimum(_BORROWED * strata, _MOST_BORROWED)
    imagined = _GUESSED / np.sqrt(strata) * guesses + borrowed * shared
    for level in reversed(VAST_LEVELS[:-1]):
        rates = np.maximum(surer * shared[:, level + 1, models:].sum(1), least)
        imagined[:, level] = _MISSED / rates[:, None] * with_errors(rates)
        shared[:, level] = dirichlet(seen[level] + imagined[:, level])
    return imagined[:, levels]


def _surprise(guesses: np.ndarray, right: np.ndarray, wrong: np.ndarray) -> float:
    """Fits by how much the log-odds of error exceed the `guesses`, in all levels alike."""
    shifts = np.linspace(-3, 3, 25)
    rates = _shifted(guesses, shifts[:, None])
    return shifts[np.argmax(np.log(rates) @ wrong + np.log1p(-rates) @ right - shifts**2 / 2)]


def _shifted(rates: ArrayLike, shift: ArrayLike) -> np.ndarray:
    return scipy.special.expit(scipy.special.logit(rates) + shift)


def _members(rng: np.random.Generator, cells: np.ndarray, count: int) -> np.ndarray:
    """Draws pixels of each stratum, as [draws, strata, pixels]."""
    sizes = np.bincount(cells)[:, None]
    places = rng.integers(sizes, size=(_DRAWS, count, _IMAGINED_PIXELS))
    return np.argsort(cells.astype(np.int16), kind="stable")[np.cumsum(sizes, 0) - sizes + places]


def _weights(rng: np.random.Generator, variance: float, count: int) -> np.ndarray:
    """Draws bootstrap weights [draws, count] with a mean of 1."""
    variance = max(variance, 1e-9)
    return rng.gamma(1 / variance, variance, (_DRAWS, count))


def _sums(groups: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Adds up each draw's weights by their groups, into [draws, count]."""
    places = groups + count * np.arange(_DRAWS)[:, None]
    return np.bincount(places.ravel(), weights.ravel(), _DRAWS * count).reshape(_DRAWS, count)
