"""The paper's pseudo-label rule (equation 4): keep the predictions that are confident enough.

A pixel keeps its predicted class if its confidence is above that class's threshold, and is void
otherwise. The threshold is the class's median confidence over the target set, capped at 0.9.
Medians come from a histogram, whose size does not grow with the set.
"""

import numpy as np

from cosda_jax.classes import IGNORE

BINS = 2**14  # 6.1e-5 wide
HIGHEST_THRESHOLD = 0.9


def confidence_histogram(
    classes: np.ndarray, confidence: np.ndarray, num_classes: int
) -> np.ndarray:
    """Counts pixels by class and confidence, as [C, BINS]. A bin includes its upper edge.

    Pixels with a confidence of 0, which marks no-data, are left out.
    """
    bins = np.clip(np.ceil(confidence * BINS).astype(np.int64) - 1, 0, BINS - 1)
    cells = classes.astype(np.int64) * BINS + bins
    return np.bincount(cells[confidence > 0], minlength=num_classes * BINS).reshape(
        num_classes, BINS
    )


def median_thresholds(histogram: np.ndarray) -> np.ndarray:
    """Returns each class's median, rounded up to a bin edge and capped (the cap if unseen)."""
    cumulative = histogram.cumsum(1)
    total = cumulative[:, -1:]
    middles = [((cumulative <= rank).sum(1) + 1) / BINS for rank in ((total - 1) // 2, total // 2)]
    medians = np.where(total[:, 0] > 0, np.mean(middles, axis=0), 1)
    return np.minimum(medians, HIGHEST_THRESHOLD)


def keep_confident(
    classes: np.ndarray, confidence: np.ndarray, thresholds: np.ndarray
) -> np.ndarray:
    """Sets the pixels at or below their class's threshold to void (equations 4 and 13)."""
    return np.where(confidence > thresholds[classes], classes, IGNORE).astype(np.uint8)
