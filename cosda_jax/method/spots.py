"""Chooses the spots that teach most: where the model is unsure, and unlike each other."""

import numpy as np
import scipy.spatial
import scipy.special

_TEMPERATURE, _COLOR_SHARE = 2.0, 0.7


def doubt(scores: np.ndarray) -> np.ndarray:
    """Returns one minus the margin between the two likeliest classes of scores [N, C]."""
    ranked = np.sort(scipy.special.softmax(scores / _TEMPERATURE, 1), 1)
    return 1 - ranked[:, -1] + ranked[:, -2:-1].sum(1)


def weighted_order(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """Orders indices as if each were drawn by its weight, without replacement."""
    return np.argsort(rng.exponential(size=len(weights)) / np.maximum(weights, 1e-12))


def likeness_of(cosines: np.ndarray, colors: np.ndarray, other_colors: np.ndarray) -> np.ndarray:
    """Tells from 0 to 1 how alike pixels are, by their tokens' cosines [N, n] and whitened colours.

    A token covers a whole patch, so only the colours tell a thin thing from what lies beside it.
    """
    distances = scipy.spatial.distance.cdist(colors, other_colors, "sqeuclidean").astype(np.float32)
    by_color = 1 - _COLOR_SHARE + _COLOR_SHARE * np.exp(-distances / 4)
    return np.maximum(cosines, 0) ** 2 * by_color


def most_covering(likeness: np.ndarray, to_asked: np.ndarray, count: int) -> list[int]:
    """Greedily picks the `count` of N pixels that best stand for them all.

    The coverage is the sum, over the pixels, of the `likeness` [N, N] to the nearest one that is
    picked, or of that to the nearest one asked before, `to_asked` [N, n].
    """
    covered = to_asked.max(1, initial=0)
    gains, picked = np.maximum(likeness - covered[:, None], 0).sum(0), []
    for _ in range(min(count, len(likeness))):
        picked.append(best := int(gains.argmax()))
        rows = np.flatnonzero(likeness[best] > covered)
        before, after = covered[rows, None], likeness[best, rows, None]
        gains -= (likeness[rows].clip(before, after) - before).sum(0)
        gains[best], covered[rows] = -np.inf, after[:, 0]
    return picked
