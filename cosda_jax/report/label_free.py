"""Says what can be seen of a run without target labels: class shares, and stability.

Neither is a score. They can show that a run has gone wrong, but not that it has gone well.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.classes import Classes
from cosda_jax.errors import some
from cosda_jax.report.pages import Row, Table

# A class with a smaller share may well be off, or even missing, in a few images.
_COMMON, _FINDABLE = 0.01, 0.002
_VANISHED, _FLOODED = 1 / 50, 0.95
_SMALL = 0.1  # of the pixels outside the largest class
_FAR = 3.0  # a ratio of two shares
_UNSTABLE, _LESS_STABLE = 0.5, 0.15  # agreements, the second below the control's


class Sample(NamedTuple):
    """An image with the control's and the adapted network's classes."""

    name: str
    image: Image.Image
    control: np.ndarray
    adapted: np.ndarray
    truth: np.ndarray | None = None
    unstable: float = 0  # the share of pixels that change class under mirroring


@dataclasses.dataclass(frozen=True)
class LabelFreeCheck:
    """Figures for each class, from a sample of target tiles."""

    classes: Classes
    source_shares: np.ndarray | None  # None if the run had no source
    control_shares: np.ndarray
    shares: np.ndarray
    control_agreement: np.ndarray
    agreement: np.ndarray  # Cohen's kappa between the predictions for a tile and for its mirror
    samples: list[Sample]
    confused: Sequence[int] = ()  # the classes that the first stage could not tell apart

    def table(self) -> tuple[str, Table]:
        """Returns a caption, and a header with a row for each class."""
        shares = {
            "source labels": self.source_shares,
            "control": self.control_shares,
            "adapted": self.shares,
        }
        columns = {
            name: [f"{x:.2%}" for x in own] for name, own in shares.items() if own is not None
        }
        columns["mirror agreement"] = [
            f"{kappa:.2f}" if share else "-"
            for kappa, share in zip(self.agreement, self.shares, strict=True)
        ]
        caption = (
            f"Shares of pixels in {len(self.samples)} target tiles, and how well the adapted "
            "model agrees with itself on their mirrors (0 is chance, 1 is fully). These are not "
            "scores."
        )
        rows = zip(self.classes.names, *columns.values(), strict=True)
        return caption, [["", *columns], *map(list, rows)]

    def warnings(self) -> list[str]:
        """Lists the signs of a collapse, or of predictions that are little better than noise."""
        names, shares, control = self.classes.names, self.shares, self.control_shares
        before = control if self.source_shares is None else self.source_shares
        has_source = self.source_shares is not None
        signs = signs_of_trouble(self.classes, [], before, shares, control) if has_source else []
        is_common = np.maximum(before, shares) >= _COMMON
        is_common &= np.arange(len(names)) != self.classes.background
        is_alike = _small_and_alike(before, shares, control)
        if not signs and shares.max() == 1:
            signs.append(f"Every pixel is predicted as {names[shares.argmax()]}.")
        far = np.flatnonzero(is_common & ~is_alike & _is_far(shares, before))
        if not signs and len(far):
            each = [f"{names[c]} ({shares[c]:.1%} against {before[c]:.1%})" for c in far]
            whose = "the source's" if has_source else "the control's"
            signs.append(f"Shares far from {whose}: {some(each)}. Is the target really like that?")
        is_loose = is_common & (shares > 0) & (self.agreement < _UNSTABLE)
        is_loose &= ~is_alike | (self.agreement < self.control_agreement - _LESS_STABLE)
        if each := [names[c] for c in np.flatnonzero(is_loose)]:
            signs.append(f"Much of what is predicted changes under mirroring: {some(each)}.")
        if self.confused:
            each = [names[c] for c in self.confused]
            signs.append(
                f"The network mistakes these classes for each other: {some(each)}. Teach it with "
                "`cosda review`, or pass --labelled-target."
            )
        return signs

    def pictures(self, count: int) -> dict[str, list[Sample]]:
        """Picks the tiles to show, under their headings."""
        by_stability = sorted(self.samples, key=lambda own: own.unstable)
        by_change = sorted(self.samples, key=lambda own: -np.mean(own.control != own.adapted))
        middle = max((len(by_stability) - count) // 2, 0)
        return {
            "Typical images": by_stability[middle : middle + count],
            "The least stable images": by_stability[::-1][:count],
            "The images that changed most": by_change[:count],
        }


def signs_of_trouble(
    classes: Classes,
    rows: Sequence[Row],
    source: np.ndarray,
    target: np.ndarray,
    control: np.ndarray | None = None,
) -> list[str]:
    """Returns a sentence for each sign, such as a class that vanished from the predictions.

    `rows` are the logged metrics. The arrays hold each class's share of the source's labels, of the
    predictions on the target, and of the control's predictions there.
    """
    signs = []
    is_gone = (source >= _FINDABLE) & (target < _VANISHED * source)
    if control is not None:
        is_gone &= ~_small_and_alike(source, target, control)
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


def _is_far(shares: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tells for each class whether one of its two shares is several times the other."""
    return np.maximum(shares, others) > _FAR * np.minimum(shares, others)


def _small_and_alike(source: np.ndarray, target: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Tells for each class whether it is small, and adapting left its share much as it was.

    Every model struggles with a street's poles and signs, so they are no cause for alarm. A task's
    only foreground class is never small, however thin it is.
    """
    is_small = np.maximum(source, target) < _SMALL * (1 - source.max())
    return is_small & (~_is_far(target, control) | (np.abs(target - control) < _FINDABLE))
