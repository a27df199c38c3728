"""What keeps rounds of pseudo-labels from doing harm: look-alikes vote, and shares are held."""

import numpy as np

_GROUPS, _SMALLEST_GROUP, _CLUSTERED_TOKENS, _CLUSTER_TURNS = 256, 32, 12_000, 6
_LEAST_VOTE = 0.01  # so that a group cannot rule a class out
# The source's shares may move only pixels that the network is unsure of.
_PRIOR_REACH, _WIDEST_REACH = 1.0, 9.0
_BIAS_TURNS = 30


class Votes:
    """Tokens in groups by cosine. Each group votes with its members' mean probabilities."""

    def __init__(self, tokens: np.ndarray, probabilities: np.ndarray) -> None:
        """Of [N, k] and [N, C]."""
        rows = tokens[np.random.default_rng(0).permutation(len(tokens))[:_CLUSTERED_TOKENS]]
        self._mean, self._deviation = rows.mean(0, np.float32), rows.std(0, np.float32) + 1e-3
        units = _units((rows - self._mean) / self._deviation)
        count = min(max(len(tokens) // _SMALLEST_GROUP, 1), _GROUPS)
        self._centres = units[:count]
        for _ in range(_CLUSTER_TURNS):
            members = np.eye(count, dtype=np.float32)[(units @ self._centres.T).argmax(1)]
            self._centres = _units(members.T @ units)
        groups = self._groups(tokens)
        sums = np.stack([np.bincount(groups, column, count) for column in probabilities.T], 1)
        means = sums / np.maximum(sums.sum(1, keepdims=True), 1e-9)
        self._shifts = np.log(means + _LEAST_VOTE).astype(np.float32)

    def shifts(self, tokens: np.ndarray) -> np.ndarray:
        """What to add to the logits under each of [..., k] tokens."""
        return self._shifts[self._groups(tokens)]

    def _groups(self, tokens: np.ndarray) -> np.ndarray:
        return (((tokens - self._mean) / self._deviation) @ self._centres.T).argmax(-1)


def held_shares(first_logits: np.ndarray, source_shares: np.ndarray) -> np.ndarray:
    """The classes' shares that every round keeps, from [N, C] logits before any round.

    Left free, a share drifts the same way in each round. Forced to the source's, it is wrong
    wherever the domains differ in content. So it goes halfway, as far as the network is unsure.
    """
    predicted = _shares(first_logits) + 1e-5
    halfway = predicted * np.sqrt(source_shares / predicted).clip(0.5, 2)
    return _shares(first_logits + bias_toward(first_logits, halfway / halfway.sum(), _PRIOR_REACH))


def bias_toward(logits: np.ndarray, shares: np.ndarray, reach: float = _WIDEST_REACH) -> np.ndarray:
    """What to add to [N, C] logits, within `reach`, for each class to win its share of them."""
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
