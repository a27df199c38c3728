"""Detects signs that adaptation went wrong, without target labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosda_jax.classes import Classes
from cosda_jax.errors import some

_COMMON = 0.002  # a class with less of the source may well be missing from a few images
_VANISHED, _FLOODED = 1 / 50, 0.95
_SMALL = 0.1  # of the pixels outside the largest class
_FAR = 3.0  # a ratio of two shares


def is_far(shares: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tells for each class whether one of its two shares is several times the other."""
    return np.maximum(shares, others) > _FAR * np.minimum(shares, others)


def small_and_alike(source: np.ndarray, target: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Tells for each class whether it is small, and adapting left its share much as it was.

    Every model struggles with a street's poles and signs, so they are no cause for alarm. A task's
    only foreground class is never small, however thin it is.
    """
    is_small = np.maximum(source, target) < _SMALL * (1 - source.max())
    return is_small & (~is_far(target, control) | (np.abs(target - control) < _COMMON))


def signs_of_trouble(
    classes: Classes,
    rows: Sequence[dict[str, Any]],
    source: np.ndarray,
    target: np.ndarray,
    control: np.ndarray | None = None,
) -> list[str]:
    """Returns a sentence for each sign, such as a class that vanished from the predictions.

    `rows` are the logged metrics. The arrays hold each class's share of the source's labels, of the
    predictions on the target, and of the control's predictions there.
    """
    signs = []
    is_gone = (source >= _COMMON) & (target < _VANISHED * source)
    if control is not None:
        is_gone &= ~small_and_alike(source, target, control)
    if len(gone := np.flatnonzero(is_gone)):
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
