"""Hands on an image's class probabilities, which for a large scene do not fit in memory."""

from typing import Protocol

import numpy as np

Region = tuple[slice, slice]  # rows and columns, each with a start and a stop


class Receiver(Protocol):
    """Takes probabilities [rows, columns, C] tile by tile. A NumPy array is one."""

    def __setitem__(self, region: Region, values: np.ndarray, /) -> None: ...


def match_argmax(probabilities: np.ndarray, classes: np.ndarray) -> bool:
    """Changes `probabilities` [H, W, C] in place, so that their argmax is `classes` [H, W].

    The two differ where rounding made a tie, or a speck was removed. There the given class trades
    its probability with the highest. Returns whether anything changed.
    """
    highest = probabilities.argmax(2)
    rows, columns = np.nonzero(highest != classes)
    old, new = ((rows, columns, x[rows, columns]) for x in (highest, classes))
    probabilities[old], probabilities[new] = probabilities[new], probabilities[old]
    is_tie = probabilities[rows, columns].argmax(1) != new[2]
    tied = tuple(index[is_tie] for index in new)
    probabilities[tied] = np.nextafter(probabilities[tied], np.float32(2))
    return bool(rows.size)
