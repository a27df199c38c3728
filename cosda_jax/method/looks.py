"""Looks restyle a source image toward a target image. Both are RGB, [H, W, 3] in uint8."""

from collections.abc import Callable

import numpy as np

Look = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MOST_TOKENS = 4096  # of each side that `nearness` compares


def match_histograms(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Gives each channel of the source the histogram of the target's."""
    channels = []
    for ours, theirs in zip(np.moveaxis(source, -1, 0), np.moveaxis(target, -1, 0), strict=True):
        shares = np.bincount(ours.ravel(), minlength=256) / ours.size
        reached = np.bincount(theirs.ravel(), minlength=256).cumsum() / theirs.size
        table = np.searchsorted(reached, shares.cumsum() - shares / 2).clip(0, 255)
        channels.append(table.astype(np.uint8)[ours])
    return np.stack(channels, -1)


def match_inverted(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Inverts first, for what is bright on dark in one domain and the reverse in the other."""
    return match_histograms(255 - source, target)


LOOKS: dict[str, Look] = {"matched": match_histograms, "inverted": match_inverted}


def nearness(tokens: np.ndarray, target: np.ndarray) -> float:
    """Averages, over the target's tokens, the highest cosine to any of `tokens`."""

    def units(x: np.ndarray) -> np.ndarray:
        rows = x.reshape(-1, x.shape[-1])
        rows = rows[:: -(-len(rows) // _MOST_TOKENS)].astype(np.float32)
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)

    return float((units(target) @ units(tokens).T).max(1).mean())
