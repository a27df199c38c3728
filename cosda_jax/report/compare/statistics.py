"""Sums up a score over seeds: its mean and spread, and its gain over another method's."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from scipy.special import stdtrit  # scipy.stats would slow the start of every command


class Spread(NamedTuple):
    """The mean of some scores, and their sample standard deviation if there are several."""

    mean: float
    deviation: float | None

    def text(self, digits: int = 2) -> str:
        spread = "" if self.deviation is None else f" ± {self.deviation:.{digits}f}"
        return f"{self.mean:.{digits}f}{spread}"


class Gain(NamedTuple):
    """A mean difference, and its 95% confidence interval if there are several pairs."""

    mean: float
    low: float | None = None
    high: float | None = None

    def __str__(self) -> str:
        interval = "" if self.low is None else f" ({self.low:+.2f} to {self.high:+.2f})"
        return f"{self.mean:+.2f}{interval}"


def spread(scores: Sequence[float]) -> Spread:
    return Spread(statistics.fmean(scores), statistics.stdev(scores) if scores[1:] else None)


def paired_gain(scores: Sequence[float], controls: Sequence[float]) -> Gain:
    """Compares scores with controls of the same seeds, in the same order, by Student's t.

    Runs with one seed share their batches and new weights, so their differences vary far less than
    their scores do.
    """
    mean, deviation = spread([a - b for a, b in zip(scores, controls, strict=True)])
    if deviation is None:
        return Gain(mean)
    margin = float(stdtrit(len(scores) - 1, 0.975)) * deviation / len(scores) ** 0.5
    return Gain(mean, mean - margin, mean + margin)
