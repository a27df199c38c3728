"""Refines pseudo-labels, so that rounds of self-training do not drift.

It smooths them over clusters of similar tokens, and keeps each class's share of pixels fixed
between rounds.
"""

import numpy as np

_CLUSTERS, _SMALLEST_CLUSTER, _CLUSTERED_TOKENS, _CLUSTER_TURNS = 256, 32, 12_000, 6
_LEAST_PROBABILITY = 0.01  # so that a cluster cannot rule a class out
# The source's shares may move only pixels that the network is unsure of.
_PRIOR_REACH, _WIDEST_REACH = 1.0, 9.0
_BIAS_TURNS = 30


class TokenClusters:
    """Clusters of similar tokens, each with the mean class probabilities of its members."""

    def __init__(self, tokens: np.ndarray, probabilities: np.ndarray) -> None:
        """Clusters tokens [N, k] by cosine, and averages their probabilities [N, C] in each."""
        rows = tokens[np.random.default_rng(0).permutation(len(tokens))[:_CLUSTERED_TOKENS]]
        self._mean, self._deviation = rows.mean(0, np.float32), rows.std(0, np.float32) + 1e-3
        units = _units((rows - self._mean) / self._deviation)
        count = min(max(len(tokens) // _SMALLEST_CLUSTER, 1), _CLUSTERS)
        self._centres = units[:count]
        for _ in range(_CLUSTER_TURNS):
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


def fixed_shares(first_logits: np.ndarray, source_shares: np.ndarray) -> np.ndarray:
    """Chooses the classes' shares that every round keeps, from [N, C] logits before any round.

    Left free, a share drifts the same way in each round. Forced to the source's, it is wrong
    wherever the domains differ in content. So it goes halfway, as far as the network is unsure.
    """
    predicted = _shares(first_logits) + 1e-5
    halfway = predicted * np.sqrt(source_shares / predicted).clip(0.5, 2)
    return _shares(
        first_logits + bias_for_shares(first_logits, halfway / halfway.sum(), _PRIOR_REACH)
    )


def bias_for_shares(
    logits: np.ndarray, shares: np.ndarray, reach: float = _WIDEST_REACH
) -> np.ndarray:
    """Finds a bias for [N, C] logits, within `reach`, by which each class wins its share."""
    bias, pace, last = np.zeros(len(shares), np.float32), np.ones(len(shares)), 0 * shares
    for _ in range(_BIAS_TURNS):
        lack = np.log((shares + 1e-4) / (_shares(logits + bias) + 1e-4)).clip(-1, 1)
        # Flat logits would overshoot for ever, and steep ones never arrive.
        pace, last = np.minimum(pace * np.where(lack * last < 0, 0.5, 1.2), 4), lack
        bias += pace * lack
        bias = (bias - bias[shares.argmax()]).clip(-reach, reach)
    return bias


def _shares(logits: np.ndarray) -> np.ndarray:
    return np.bincount(logits.argmax(1), minlength=logits.shape[1]) / len(logits)


def _units(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-9)
