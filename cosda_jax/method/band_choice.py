"""Chooses the three bands of an image that an encoder of colour photos should see."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import pdist

# In squared grey levels. An encoder does not see fainter differences, however reliable they are.
_NOISE = 25.0


def best_three(classes: Sequence[np.ndarray]) -> tuple[int, ...]:
    """Returns the three bands that part the classes best, given each class's pixels [N, bands].

    Fisher's criterion is taken for each pair of classes, and its logarithms are added, so that one
    easy pair cannot outweigh the others. All classes count alike, however few their pixels.
    With a single class, the bands are those that together vary most.
    """
    means = np.array([pixels.mean(0, float) for pixels in classes])
    within = np.mean([np.cov(pixels, rowvar=False, bias=True) for pixels in classes], 0)
    within += _NOISE * np.eye(len(within))

    def separation(bands: tuple[int, ...]) -> float:
        root = np.linalg.cholesky(within[np.ix_(bands, bands)])
        if len(classes) == 1:
            return np.linalg.det(root)
        whitened = np.linalg.solve(root, means[:, bands].T).T
        return np.log1p(pdist(whitened, "sqeuclidean")).sum()

    return max(itertools.combinations(range(len(within)), 3), key=separation)
