"""Detects signs that adaptation went wrong, without target labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosda_jax.classes import Classes
from cosda_jax.errors import some

_COMMON = 0.002  # a class with less of the source may well be missing from a few images
_VANISHED, _FLOODED = 1 / 50, 0.95


def signs_of_trouble(
    classes: Classes, source: np.ndarray, target: np.ndarray, rows: Sequence[dict[str, Any]]
) -> list[str]:
    """Returns a sentence for each sign, such as a class that vanished from the predictions.

    `source` and `target` hold each class's fraction of the source's labels, and of the predictions
    on the target. `rows` are the logged metrics.
    """
    signs = []
    gone = np.flatnonzero((source >= _COMMON) & (target < _VANISHED * source))
    if len(gone):
        signs.append(
            f"Common in the source, but all but absent from the target's predictions: "
            f"{some([classes.names[index] for index in gone], 8)}."
        )
    if target.max() > _FLOODED and source[target.argmax()] < 0.7:
        signs.append(
            f"{classes.names[target.argmax()]} covers {target.max():.0%} of the target's "
            f"predictions, but {source[target.argmax()]:.0%} of the source."
        )
    confident = [row["confident_share"] for row in rows if row.get("confident_share") is not None]
    if len(confident) >= 8:
        *earlier, last = (float(np.mean(part)) for part in np.array_split(confident, 4))
        if last < max(earlier) / 2:
            signs.append(
                f"The teacher was sure of {max(earlier):.0%} of pixels, and now {last:.0%}."
            )
    if skipped := max((row.get("skipped_steps", 0) for row in rows), default=0):
        signs.append(f"{skipped} steps were skipped, as their loss or gradient was not finite.")
    return signs
