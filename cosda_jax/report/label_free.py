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
from cosda_jax.report.signs import signs_of_trouble

_COMMON = 0.01  # a rarer class may well be missing from a few images
_UNSTABLE, _FAR = 0.5, 3.0


class Sample(NamedTuple):
    """An image with the control's and the adapted network's classes."""

    name: str
    image: Image.Image
    control: np.ndarray
    result: np.ndarray
    truth: np.ndarray | None = None
    unstable: float = 0  # the share of pixels that change class under mirroring

    @property
    def changed(self) -> float:
        """The share of pixels on which the two networks disagree."""
        return float((self.control != self.result).mean())


@dataclasses.dataclass(frozen=True)
class LabelFreeCheck:
    """Figures for each class, from a sample of target tiles."""

    classes: Classes
    source_shares: np.ndarray | None  # None if the run had no source
    control_shares: np.ndarray
    shares: np.ndarray
    agreement: np.ndarray  # Cohen's kappa between the result on a tile and on its mirror
    samples: list[Sample]
    confused: Sequence[int] = ()  # the classes that the first stage could not tell apart

    def table(self) -> tuple[str, Table]:
        """Returns a caption, and a header with a row for each class."""
        shares = {
            "source labels": self.source_shares,
            "control": self.control_shares,
            "result": self.shares,
        }
        columns = {
            name: [f"{x:.2%}" for x in own] for name, own in shares.items() if own is not None
        }
        columns["mirror agreement"] = [
            f"{kappa:.2f}" if share else "-"
            for kappa, share in zip(self.agreement, self.shares, strict=True)
        ]
        caption = (
            f"Shares of pixels in {len(self.samples)} target tiles, and how well the result agrees "
            "with itself on their mirrors (0 is chance, 1 is fully). These are not scores."
        )
        rows = zip(self.classes.names, *columns.values(), strict=True)
        return caption, [["", *columns], *map(list, rows)]

    def warnings(self) -> list[str]:
        """Lists the signs of a collapse, or of predictions that are little better than noise."""
        names, has_source = self.classes.names, self.source_shares is not None
        before = self.control_shares if self.source_shares is None else self.source_shares
        signs = signs_of_trouble(self.classes, before, self.shares, []) if has_source else []
        common = [
            c
            for c in np.flatnonzero(np.maximum(before, self.shares) >= _COMMON)
            if c != self.classes.background
        ]
        if not signs and self.shares.max() == 1:
            signs.append(f"Every pixel is predicted as {names[self.shares.argmax()]}.")
        ratios = self.shares / np.maximum(before, 1e-9)
        if not signs and (far := [c for c in common if not 1 / _FAR < ratios[c] < _FAR]):
            each = [f"{names[c]} ({self.shares[c]:.1%} against {before[c]:.1%})" for c in far]
            whose = "the source's" if has_source else "the control's"
            signs.append(f"Shares far from {whose}: {some(each)}. Is the target really like that?")
        if loose := [c for c in common if self.shares[c] and self.agreement[c] < _UNSTABLE]:
            each = [names[c] for c in loose]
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
        middle = max((len(by_stability) - count) // 2, 0)
        return {
            "Typical images": by_stability[middle : middle + count],
            "The least stable images": by_stability[::-1][:count],
            "The images that changed most": sorted(self.samples, key=lambda own: -own.changed)[
                :count
            ],
        }
