"""A linear probe: ridge regression from a patch's token to the classes of its four quarters."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_RIDGE = 0.3  # beside the standardised tokens' variance of 1


class LinearProbe(NamedTuple):
    """Scores the classes in each quarter of a patch, as `tokens @ weights + bias`."""

    weights: np.ndarray  # [k, 4 * C]
    bias: np.ndarray

    @classmethod
    def fit(cls, tokens: np.ndarray, labels: np.ndarray, num_classes: int) -> "LinearProbe":
        """Fits tokens [N, rows, columns, k] to their tiles' labels [N, H, W], in closed form.

        A pixel weighs one over the root of its class's share, so that a thin class can win.
        """
        count, rows, columns, channels = tokens.shape
        cells = labels.reshape(count, rows, 2, -1, columns, 2, labels.shape[2] // (2 * columns))
        shares = np.stack([(cells == c).mean((3, 6), np.float32) for c in range(num_classes)], -1)
        shares = shares.swapaxes(2, 3).reshape(-1, 4, num_classes)
        shares /= np.sqrt(np.maximum(shares.mean((0, 1)), 1e-4))
        weights = shares.sum((1, 2)) / shares.sum()
        y = (shares / np.maximum(shares.sum(2, keepdims=True), 1e-9)).reshape(len(shares), -1)
        x = tokens.reshape(-1, channels).astype(np.float32)
        x_mean, y_mean, deviation = weights @ x, weights @ y, x.std(0) + 1e-3
        roots = np.sqrt(weights)[:, None]
        x = (x - x_mean) / deviation * roots
        gram = x.T @ x + _RIDGE * np.eye(channels, dtype=np.float32)
        solved = scipy.linalg.solve(gram, x.T @ ((y - y_mean) * roots), assume_a="pos")
        solved /= deviation[:, None]
        return cls(solved, y_mean - x_mean @ solved)

    def predict(self, tokens: np.ndarray, patch: int) -> np.ndarray:
        """Returns the classes of one tile's pixels [H, W], from its tokens [rows, columns, k]."""
        rows, columns, _ = tokens.shape
        scores = (tokens.astype(np.float32) @ self.weights + self.bias).reshape(
            rows, columns, 2, 2, -1
        )
        quarters = scores.argmax(-1).swapaxes(1, 2).reshape(2 * rows, 2 * columns)
        return quarters.astype(np.uint8).repeat(patch // 2, 0).repeat(patch // 2, 1)
