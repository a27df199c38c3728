"""Refines pseudo-labels, so that rounds of self-training do not drift.

It smooths them over clusters of similar tokens, and keeps each class's share of pixels fixed
between rounds.
"""

import numpy as np
import scipy.sparse

_CLUSTERS, _SMALLEST_CLUSTER, _CLUSTERED_TOKENS, _CLUSTER_ITERATIONS = 256, 32, 12_000, 6
_LEAST_PROBABILITY = 0.01  # so that a cluster cannot rule a class out
_PLAUSIBLE_EXCESS = 1.5  # a class may have this many times its share of the source
_KEPT_BY_AGREEMENT = (0.65, 0.9), (0.5, 1.0)  # at least half of its share, and all if stable
_UNNAMED_BACKGROUND = 0.7  # of the source's pixels: so common a class acts as the background
_MAX_BIAS = 9.0  # in logits
_BIAS_ITERATIONS = 30


class TokenClusters:
    """Clusters of similar tokens, by k-means on their cosines."""

    def __init__(self, tokens: np.ndarray) -> None:
        """Clusters tokens [N, k]."""
        picks = np.random.default_rng(0).permutation(len(tokens))[:_CLUSTERED_TOKENS]
        rows = tokens[picks].astype(np.float32)
        self._mean, self._deviation = rows.mean(0), rows.std(0) + 1e-3
        units = _units((rows - self._mean) / self._deviation)
        self._centres = units[: min(max(len(tokens) // _SMALLEST_CLUSTER, 1), _CLUSTERS)]
        for _ in range(_CLUSTER_ITERATIONS):
            self._centres = _units(self._sums((units @ self._centres.T).argmax(1), units))
        self._members = self.nearest(tokens)

    def nearest(self, tokens: np.ndarray) -> np.ndarray:
        """Returns the cluster of each of the tokens [..., k]."""
        rows = tokens.reshape(-1, tokens.shape[-1]).astype(np.float32) - self._mean
        return (rows @ (self._centres / self._deviation).T).argmax(1).reshape(tokens.shape[:-1])

    def shifts(self, probabilities: np.ndarray) -> np.ndarray:
        """Returns what each cluster adds to the logits of its tokens, as [clusters, C].

        That is the logarithm of its members' mean, in the clustered tokens' probabilities [N, C].
        """
        sums = self._sums(self._members, probabilities)
        means = sums / np.maximum(sums.sum(1, keepdims=True), 1e-9)
        return np.log(means + _LEAST_PROBABILITY).astype(np.float32)

    def _sums(self, clusters: np.ndarray, rows: np.ndarray) -> np.ndarray:
        entries = np.ones(len(rows), np.float32), (clusters, np.arange(len(rows)))
        return scipy.sparse.csr_array(entries, (len(self._centres), len(rows))) @ rows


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
