"""Chooses the spots that teach most: where the model is unsure, and unlike each other."""

import numpy as np
import scipy.special

_TEMPERATURE = 2.0


def doubt(scores: np.ndarray) -> np.ndarray:
    """Returns one minus the margin between the two likeliest classes of scores [N, C]."""
    ranked = np.sort(scipy.special.softmax(scores / _TEMPERATURE, 1), 1)
    return 1 - ranked[:, -1] + ranked[:, -2:-1].sum(1)


def weighted_order(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """Orders indices as if each were drawn by its weight, without replacement."""
    return np.argsort(rng.exponential(size=len(weights)) / np.maximum(weights, 1e-12))


def most_covering(units: np.ndarray, asked: np.ndarray, count: int) -> list[int]:
    """Greedily picks the `count` of the unit tokens [N, k] that best stand for them all.

    The coverage is the sum, over the tokens, of the squared cosine to the nearest one that is
    picked or among those already `asked` [n, k].
    """
    likeness = np.maximum(units @ units.T, 0) ** 2
    covered = (units @ asked.T).max(1, initial=0) ** 2
    gains, picked = np.maximum(likeness - covered[:, None], 0).sum(0), []
    for _ in range(min(count, len(units))):
        picked.append(best := int(gains.argmax()))
        rows = np.flatnonzero(likeness[best] > covered)
        before, after = covered[rows, None], likeness[best, rows, None]
        gains -= (likeness[rows].clip(before, after) - before).sum(0)
        gains[best], covered[rows] = -np.inf, after[:, 0]
    return picked
