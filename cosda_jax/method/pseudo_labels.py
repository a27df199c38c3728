"""Class-median confidence thresholds, from a histogram whose size never grows."""

import numpy as np

from cosda_jax.classes import IGNORE

BINS = 2**14  # 6.1e-5 wide
HIGHEST_THRESHOLD = 0.9


def confidence_histogram(
    classes: np.ndarray, confidence: np.ndarray, num_classes: int
) -> np.ndarray:
    """[C, BINS] counts. A bin holds its upper edge, so pixels above an edge are whole bins."""
    bins = np.clip(np.ceil(confidence * BINS).astype(np.int64) - 1, 0, BINS - 1)
    cells = classes.astype(np.int64) * BINS + bins
    return np.bincount(cells.ravel(), minlength=num_classes * BINS).reshape(num_classes, BINS)


def median_thresholds(histogram: np.ndarray) -> np.ndarray:
    """Each class's median, rounded up to a bin edge and capped. Unseen classes get the cap."""
    cumulative = histogram.cumsum(1)
    total = cumulative[:, -1:]
    middles = [((cumulative <= rank).sum(1) + 1) / BINS for rank in ((total - 1) // 2, total // 2)]
    medians = np.where(total[:, 0] > 0, np.mean(middles, axis=0), 1)
    return np.minimum(medians, HIGHEST_THRESHOLD)


def keep_confident(
    classes: np.ndarray, confidence: np.ndarray, thresholds: np.ndarray
) -> np.ndarray:
    return np.where(confidence > thresholds[classes], classes, IGNORE).astype(np.uint8)
