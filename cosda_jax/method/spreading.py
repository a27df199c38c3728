"""Spreads answers at single pixels to every pixel that looks like them.

The answered tokens are a dictionary, and other tokens are compared with it by cosine, as in the
paper. A pixel's new scores for the classes are the sum of three terms:

    sum over the dictionary's entries d of  kernel(cos(token, d)) * w_d
    sum over the models m of                factor_m * log p_m
    (mean of p_m, colour) @ W

The last places edges within a token's patch, and lets two classes trade places. The factors, w and
W are fitted to the answers by kernel logistic regression. Without a model, the second term is
absent, and a constant takes the place of p.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

FLOOR = -6.0  # of a log-probability, so that answers can overrule a model that is sure
# The prior's deviations of the scores that tokens, probabilities and whitened colours add.
_TOKEN_DEVIATION, _CLASS_DEVIATION, _COLOR_DEVIATION = 3.5, 2.0, 0.8
_SHARE_DEVIATION = 3.0  # and that of a constant, which stands in for the probabilities of a model
_AXES, _AXIS_EMPHASIS = 128, 0.125
_SLIPS = 0.05  # the share of answers that are taken to be any class
_ANCHORS, _COMMON_ANCHORS, _MOST_ANCHORS = 3, 10, 600  # for each correction, and in all
_LEAST_IOU, _LEAST_SHARE_RATIO = 0.1, 0.15


class Pixels(NamedTuple):
    """What is known of pixels besides their tokens, in NumPy or JAX."""

    log_probabilities: Any  # [..., models, C], floored. Without a model it is [..., 0, 1].
    colors: Any  # [..., F], whitened

    def features(self) -> Any:
        xp = self.colors.__array_namespace__()
        if self.log_probabilities.shape[-2]:
            prior = _CLASS_DEVIATION * xp.exp(self.log_probabilities).mean(-2)
        else:  # without a constant, what is unlike every answer would get all classes evenly
            prior = xp.full_like(self.colors[..., :1], _SHARE_DEVIATION)
        return xp.concat([prior, _COLOR_DEVIATION * self.colors], axis=-1)


class Spread(NamedTuple):
    """What the answers say about all other pixels."""

    dictionary: np.ndarray  # [n, k], as unit vectors
    token_weights: np.ndarray  # [n, C]
    factors: np.ndarray  # [models]
    pixel_weights: np.ndarray  # [C + F, C]

    def shifts(self, units: np.ndarray) -> np.ndarray:
        """Returns the first term [..., C], of unit tokens [..., k]."""
        return _kernel(units @ self.dictionary.T) @ self.token_weights


def pixel_scores(factors: Any, pixel_weights: Any, pixels: Pixels) -> Any:
    """Returns the second and third terms, as [..., C]."""
    said = (factors[:, None] * pixels.log_probabilities).sum(-2)
    return said + pixels.features() @ pixel_weights


def fit_spread(units: np.ndarray, pixels: Pixels, votes: np.ndarray, trust: np.ndarray) -> Spread:
    """Fits to the answers at pixels with the unit tokens [n, k].

    A row of `votes` [n, C] has the answer's weight at its class, and is otherwise 0. Without any
    answer, the models' factors are in proportion to `trust` [models], and add up to 1.
    """
    said, features = pixels.log_probabilities, pixels.features()
    models, classes = len(trust), votes.shape[1]
    # In the eigenvectors of the scores' covariance, the prior is a plain sum of squares.
    covariance = _kernel(units @ units.T) + features @ features.T
    values, vectors = np.linalg.eigh(covariance.astype(np.float64))
    roots, vectors = np.sqrt(values[values > 0.01]), vectors[:, values > 0.01]
    basis, is_answer, counts = vectors * roots, votes > 0, votes.sum(1, keepdims=True)

    def unpacked(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(flat[:models]) * trust / trust.sum(), flat[models:].reshape(-1, classes)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        factors, free = unpacked(flat)
        chances = scipy.special.softmax(factors @ said + basis @ free, 1)
        right = (1 - _SLIPS) * (chances * is_answer).sum(1, keepdims=True)
        likelihood = right + _SLIPS / classes
        slope = counts * (chances - is_answer) * right / likelihood
        of_factors = factors * np.einsum("nc,nmc->m", slope, said)
        gradient = np.concatenate([of_factors, (basis.T @ slope).ravel()])
        return flat @ flat / 2 - (counts * np.log(likelihood)).sum(), gradient + flat

    start = np.zeros(models + len(roots) * classes)
    factors, free = unpacked(scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x)
    weights = (vectors / roots @ free).astype(np.float32)
    return Spread(units, weights, factors.astype(np.float32), features.T @ weights)


def stroke_weights(units: np.ndarray) -> np.ndarray:
    """Weighs the pixels of one stroke, so that it counts as one answer for each kind of thing.

    Otherwise a long stroke would outvote any number of answers about what it crosses.
    """
    return 1 / np.maximum((np.maximum(units @ units.T, 0) ** 2).sum(1), 1)


def anchors(
    rng: np.random.Generator, said: np.ndarray, votes: np.ndarray, said_elsewhere: np.ndarray
) -> list[int]:
    """Picks pixels elsewhere at which to take the model's word, to balance a user's own points.

    People click on mistakes, from which alone it would seem that the model is always wrong. So for
    each class that it `said`, the corrections beyond the confirmations bring a few such pixels.
    They also bring some of each commoner class, or a rare class would seem to be everywhere.
    """
    shares = np.bincount(said_elsewhere, minlength=votes.shape[1]) / len(said_elsewhere)
    wanted, picks = np.zeros(len(shares)), list[int]()
    for own in np.intersect1d(said, said_elsewhere):
        surplus = max(round(votes[said == own].sum() - 2 * votes[said == own, own].sum()), 0)
        wanted += _COMMON_ANCHORS * surplus * np.maximum(shares - shares[own], 0)
        wanted[own] += _ANCHORS * surplus
    for own in np.flatnonzero(wanted):
        picks += rng.choice(np.flatnonzero(said_elsewhere == own), round(wanted[own])).tolist()
    return rng.permutation(picks)[:_MOST_ANCHORS].tolist()


def share_biases(scores: np.ndarray, votes: np.ndarray, chosen: float, known: int) -> np.ndarray:
    """Returns what to add to scores [N, C], as far as the user has `chosen` the pixels of `votes`.

    People paint every class about as much, however rare it is. This is the usual correction for
    such a shift of the prior, toward the shares that are predicted. What a model knows of those
    shares counts as `known` more votes.
    """
    if not chosen:
        return np.zeros(votes.shape[1])
    shares = np.bincount(scores.argmax(1), minlength=votes.shape[1]) / len(scores)
    counts = votes.sum(0) + known * shares
    ratios = shares * counts.sum() / np.maximum(counts, 1e-9)
    return chosen / votes.sum() * np.log(np.maximum(ratios, _LEAST_SHARE_RATIO))


def main_axes(units: np.ndarray) -> np.ndarray:
    """Returns a projection [k, at most 128] of unit tokens [N, k] onto their principal components.

    Classes mostly differ along the axes in which a set varies most, so those are stretched.
    """
    values, vectors = np.linalg.eigh(units.T @ units)
    return (vectors * (values + values.mean() + 1e-9) ** _AXIS_EMPHASIS)[:, -_AXES:]


def color_whitening(colors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean and the matrix that decorrelate colours [N, bands] on a scale of 255.

    Many bands together then count as much as three.
    """
    values, vectors = np.linalg.eigh(np.cov(colors.T, bias=True))
    noise = 9  # so that a channel that hardly varies, as in a grey image, is not blown up
    matrix = vectors / np.sqrt((values + noise) * len(values) / 3)
    return colors.mean(0).astype(np.float32), matrix.astype(np.float32)


def expected_iou(probabilities: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Returns the IoU [C] of `predicted` [N], if the truth follows `probabilities` [N, C]."""
    classes = probabilities.shape[1]
    hits = np.bincount(predicted, probabilities[np.arange(len(predicted)), predicted], classes)
    union = probabilities.sum(0) + np.bincount(predicted, minlength=classes) - hits
    return hits / np.maximum(union, 1e-9)


def iou_offsets(scores: np.ndarray) -> np.ndarray:
    """Returns what to add to scores [N, C], so that their argmax has the best expected IoU.

    A pixel raises a class's IoU if its odds exceed that IoU. So a thin class, which is seldom the
    likeliest one anywhere, still keeps its pixels.
    """
    probabilities, offsets = scipy.special.softmax(scores, 1), np.zeros(scores.shape[1])
    for _ in range(3):
        iou = expected_iou(probabilities, (scores + offsets).argmax(1))
        offsets = -np.log(np.maximum(iou, _LEAST_IOU))
    return offsets.astype(np.float32)


def _kernel(cosines: np.ndarray) -> np.ndarray:
    return _TOKEN_DEVIATION**2 * (np.maximum(cosines, 0) ** 2 + 0.3 * cosines)
