"""Refines pseudo-labels, so that rounds of self-training do not drift.

It smooths them over clusters of similar tokens, and keeps each class's share of pixels fixed
between rounds.
"""

import numpy as np

_CLUSTERS, _SMALLEST_CLUSTER, _CLUSTERED_TOKENS, _CLUSTER_ITERATIONS = 256, 32, 12_000, 6
_LEAST_PROBABILITY = 0.01  # so that a cluster cannot rule a class out
_PLAUSIBLE_EXCESS = 1.5  # a class may have this many times its share of the source
_KEPT_BY_AGREEMENT = (0.65, 0.9), (0.5, 1.0)  # at least half of its share, and all if stable
_UNNAMED_BACKGROUND = 0.7  # of the source's pixels: so common a class acts as the background
_MAX_BIAS = 9.0  # in logits
_BIAS_ITERATIONS = 30


class TokenClusters:
    """Clusters of similar tokens, each with the mean class probabilities of its members."""

    def __init__(self, tokens: np.ndarray, probabilities: np.ndarray) -> None:
        """Clusters tokens [N, k] by cosine, and averages their probabilities [N, C] in each."""
        rows = tokens[np.random.default_rng(0).permutation(len(tokens))[:_CLUSTERED_TOKENS]]
        self._mean, self._deviation = rows.mean(0, np.float32), rows.std(0, np.float32) + 1e-3
        units = _units((rows - self._mean) / self._deviation)
        count = min(max(len(tokens) // _SMALLEST_CLUSTER, 1), _CLUSTERS)
        self._centres = units[:count]
        for _ in range(_CLUSTER_ITERATIONS):
            members = np.eye(count, dtype=np.float32)[(units @ self._centres.T).argmax(1)]
            self._centres = _units(members.T @ units)
        clusters = self._nearest(tokens)
        sums = np.stack([np.bincount(clusters, column, count) for column in probabilities.T], 1)
        means = sums / np.maximum(sums.sum(1, keepdims=True), 1e-9)
        self._shifts = np.log(means + _LEAST_PROBABILITY).astype(np.float32)

    def shifts(self, tokens: np.ndarray) -> np.ndarray:
        """Returns the log-probabilities [..., C] of each token's cluster, to add to its logits."""
        return self._shifts[self._nearest(tokens)]

    def _nearest(self, tokens: np.ndarray) -> np.ndarray:
        return (((tokens - self._mean) / self._deviation) @ self._centres.T).argmax(-1)


def predicted_shares(logits: np.ndarray) -> np.ndarray:
    """Returns the share of the rows of [N, C] logits that each class wins."""
    return np.bincount(logits.argmax(1), minlength=logits.shape[1]) / len(logits)


def plausible_shares(
    shares: np.ndarray, source_shares: np.ndarray, agreement: np.ndarray, background: int | None
) -> np.ndarray:
    """Shrinks the predicted shares that are far above the source's, in favour of the background.

    Such an excess is often put on similar things in the background. But the target may really have
    more, and then the prediction is stable: the higher a class's `agreement` under mirroring, the
    more it keeps. No object's share is raised, which would invent objects. A scene without a
    background keeps its shares, since the excess would go to classes that are no likelier.
    """
    if background is None and source_shares.max() >= _UNNAMED_BACKGROUND:
        background = int(source_shares.argmax())
    if background is None:
        return shares
    least_kept = np.interp(agreement, *_KEPT_BY_AGREEMENT)
    kept = (_PLAUSIBLE_EXCESS * source_shares).clip(least_kept * shares, shares)
    kept[background] = shares[background]
    kept[background] += (shares - kept).sum()
    return kept


def bias_for_shares(
    logits: np.ndarray, shares: np.ndarray, max_bias: float = _MAX_BIAS
) -> np.ndarray:
    """Finds a bias for [N, C] logits, within `max_bias`, by which each class wins its share."""
    bias, pace, last = np.zeros(len(shares), np.float32), np.ones(len(shares)), 0 * shares
    for _ in range(_BIAS_ITERATIONS):
        lack = np.log((shares + 1e-4) / (predicted_shares(logits + bias) + 1e-4)).clip(-1, 1)
        # Flat logits would overshoot for ever, and steep ones never arrive.
        pace, last = np.minimum(pace * np.where(lack * last < 0, 0.5, 1.2), 4), lack
        bias += pace * lack
        bias = (bias - bias[shares.argmax()]).clip(-max_bias, max_bias)
    return bias


def _units(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-9)
