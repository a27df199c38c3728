"""Measures how wide each class's structures are in a set of labels."""

from collections.abc import Iterable

import numpy as np

from cosda_jax.classes import IGNORE


def class_widths(labels: Iterable[np.ndarray], num_classes: int) -> np.ndarray:
    """Returns twice each class's area over its outline, which for a band is its width in pixels.

    A class that does not occur has NaN, and one without an outline is infinitely wide.
    """
    areas, outlines = np.zeros((2, IGNORE + 1))
    for label in labels:
        areas += np.bincount(label.ravel(), minlength=IGNORE + 1)
        for one, other in ((label[1:], label[:-1]), (label[:, 1:], label[:, :-1])):
            is_edge = (one != other) & (one != IGNORE) & (other != IGNORE)
            outlines += np.bincount(np.append(one[is_edge], other[is_edge]), minlength=IGNORE + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (2 * areas / outlines)[:num_classes]
