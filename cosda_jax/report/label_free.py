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
from cosda_jax.report.pages import Table
from cosda_jax.report.signs import is_far, signs_of_trouble, small_and_alike

_COMMON = 0.01  # a rarer class may well be missing from a few images
_UNSTABLE, _LESS_STABLE = 0.5, 0.15  # agreements, the second below the control's


class Sample(NamedTuple):
    """An image with the control's and the adapted network's classes."""

    name: str
    image: Image.Image
    control: np.ndarray
    adapted: np.ndarray
    truth: np.ndarray | None = None
    unstable: float = 0  # the share of pixels that change class under mirroring

    @property
    def changed(self) -> float:
        """The share of pixels on which the two networks disagree."""
        return float((self.control != self.adapted).mean())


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
        is_alike = small_and_alike(before, shares, control)
        if not signs and shares.max() == 1:
            signs.append(f"Every pixel is predicted as {names[shares.argmax()]}.")
        if not signs and len(far := np.flatnonzero(is_common & ~is_alike & is_far(shares, before))):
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
        by_change = sorted(self.samples, key=lambda own: -own.changed)
        middle = max((len(by_stability) - count) // 2, 0)
        return {
            "Typical images": by_stability[middle : middle + count],
            "The least stable images": by_stability[::-1][:count],
            "The images that changed most": by_change[:count],
        }
