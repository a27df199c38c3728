"""Spreads answers at single pixels to every pixel that looks like them.

The answered tokens are a dictionary, and other tokens are compared with it by cosine, as in the
paper. A pixel's new scores for the classes are

    sum over models m of factor_m * log p_m  +  sum over entries d of kernel(cos(token, d)) * w_d

The factors and the weights w are fitted to the answers by kernel logistic regression.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

FLOOR = -6.0  # of a log-probability, so that answers can overrule a model that is sure
_PRIOR_DEVIATION = 3.0
_SLIPS = 0.05  # the share of answers that are taken to be any class
_LEAST_IOU = 0.1


class Spread(NamedTuple):
    """What the answers say about all other pixels."""

    dictionary: np.ndarray  # [n, k], as unit vectors
    weights: np.ndarray  # [n, C]
    factors: np.ndarray  # [models]

    def shifts(self, units: np.ndarray) -> np.ndarray:
        """Returns what the dictionary adds to the scores [..., C] of unit tokens [..., k]."""
        return kernel(units @ self.dictionary.T) @ self.weights


def kernel(cosines: np.ndarray) -> np.ndarray:
    return np.maximum(cosines, 0) ** 2 + 0.1 * cosines


def combined(factors: Any, log_probabilities: Any, shifts: Any) -> Any:
    """Returns the new scores [..., C] from the models' [models, ..., C], in NumPy or JAX."""
    return shifts + sum(f * own for f, own in zip(factors, log_probabilities, strict=True))


def fit_spread(units: np.ndarray, log_probabilities: np.ndarray, answers: np.ndarray) -> Spread:
    """Fits to `answers` [n] at unit tokens [n, k], where the models say [models, n, C]."""
    models, count, classes = log_probabilities.shape
    usual = np.full(models, 1 / models)
    if not count:
        return Spread(units, np.zeros((0, classes), np.float32), usual.astype(np.float32))
    # In the kernel's eigenvectors the prior is a plain sum of squares.
    values, vectors = np.linalg.eigh(kernel(units @ units.T).astype(np.float64))
    roots, vectors = np.sqrt(values[values > 1e-3]), vectors[:, values > 1e-3]
    basis, is_answer = _PRIOR_DEVIATION * vectors * roots, np.eye(classes)[answers]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        factors, free = usual * np.exp(flat[:models]), flat[models:].reshape(-1, classes)
        chances = scipy.special.softmax(combined(factors, log_probabilities, basis @ free), 1)
        right = (1 - _SLIPS) * (chances * is_answer).sum(1, keepdims=True)
        likelihood = right + _SLIPS / classes
        slope = (chances - is_answer) * right / likelihood
        of_factors = factors * (slope * log_probabilities).sum((1, 2))
        gradient = np.concatenate([of_factors, (basis.T @ slope).ravel()])
        return flat @ flat / 2 - np.log(likelihood).sum(), gradient + flat

    start = np.zeros(models + len(roots) * classes)
    best = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x
    weights = _PRIOR_DEVIATION * vectors / roots @ best[models:].reshape(-1, classes)
    factors = usual * np.exp(best[:models])
    return Spread(units, weights.astype(np.float32), factors.astype(np.float32))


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
