"""Measures how stable a prediction is when its image is mirrored and shifted. It needs no labels.

A network that has understood an image predicts the same for both. The converse does not hold: a
wrong prediction can be stable, so agreement is no score.
"""

import numpy as np

_UNSTABLE = 0.65  # in kappa
_LEAST_TRADED = 0.03  # of the other class's pixels, so that a few strays cannot silence it


def mirror_and_shift(pixels: np.ndarray, shift: int) -> np.ndarray:
    """Mirrors [H, W, ...], and rolls it by `shift` each way so that patches fall elsewhere."""
    return np.roll(pixels[:, ::-1], (shift, shift), (0, 1))


def undo_mirror_and_shift(pixels: np.ndarray, shift: int) -> np.ndarray:
    return np.roll(pixels, (-shift, -shift), (0, 1))[:, ::-1]


def agreement_counts(first: np.ndarray, second: np.ndarray, num_classes: int) -> np.ndarray:
    """Counts the pixels of two predictions by their pair of classes, as [C, C]."""
    pairs = first.astype(np.int64) * num_classes + second
    return np.bincount(pairs.ravel(), minlength=num_classes**2).reshape(num_classes, num_classes)


def class_agreement(counts: np.ndarray) -> np.ndarray:
    """Computes Cohen's kappa of each class against the rest, from `agreement_counts`.

    It is 1 for equal predictions, and 0 for what chance would give. That makes it 0 too for a class
    that is predicted nowhere or everywhere, which plain agreement would reward.
    """
    shares = counts / max(counts.sum(), 1)
    first, second = shares.sum(1), shares.sum(0)
    room = first + second - 2 * first * second
    return 2 * (shares.diagonal() - first * second) / np.maximum(room, 1e-12)


def confused_classes(counts: np.ndarray, background: int | None) -> list[int]:
    """Finds the kinds of object that a network sees, but cannot tell from each other.

    They are the unstable classes that mostly trade pixels with another foreground class, and those
    other classes. A set without a background has no objects in this sense.
    """
    traded = (counts + counts.T) * (1 - np.eye(len(counts), dtype=int))
    unstable = np.flatnonzero((class_agreement(counts) < _UNSTABLE) & traded.any(1))
    pairs = [(int(own), int(traded[own].argmax())) for own in unstable if background is not None]
    sizes = counts.sum(0) + counts.sum(1)
    pairs = [pair for pair in pairs if traded[pair] >= _LEAST_TRADED * sizes[pair[1]]]
    return sorted({own for pair in pairs if background not in pair for own in pair})
