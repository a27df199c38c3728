"""Finds the boxes that meet a given one, without looking at all of them."""

import numpy as np


class BoxIndex:
    """Indexes boxes [N, 4] of left, bottom, right and top, in a k-d tree for each size of box."""

    def __init__(self, boxes: np.ndarray) -> None:
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        self._boxes = boxes
        low, high = boxes[:, :2] / 2, boxes[:, 2:] / 2
        centres, radii = low + high, (high - low).max(1, initial=0)
        # Within a tree, sizes differ at most 16 times, so a search finds few boxes too many.
        sizes = np.frexp(radii)[1] // 4
        groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        self._trees = [(own, KDTree(centres[own]), radii[own].max()) for own in groups]

    def meeting(self, bounds: tuple[float, ...]) -> np.ndarray:
        """Return the indices, in order, of the boxes that touch `bounds`."""
        left, bottom, right, top = bounds
        if left > right or not np.isfinite(bounds).all():
            near = np.arange(len(self._boxes))
        else:
            near = np.empty(0, int)
            centre, radius = (
                ((left + right) / 2, (bottom + top) / 2),
                max(right - left, top - bottom),
            )
            for own, tree, largest in self._trees:
                found = tree.query_ball_point(centre, radius + largest, p=np.inf)
                near = np.append(near, own[found])
        boxes = self._boxes[near]
        sides = boxes[:, 2] >= left, boxes[:, 0] <= right
        across = sides[0] & sides[1] if left <= right else sides[0] | sides[1]  # over the date line
        return np.sort(near[across & (boxes[:, 3] >= bottom) & (boxes[:, 1] <= top)])
