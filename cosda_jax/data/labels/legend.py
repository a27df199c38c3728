"""Matches the names of shapes and masks with the classes."""

import numpy as np

from cosda_jax.class_files.rows import VOID_NAME
from cosda_jax.classes import IGNORE, name_key
from cosda_jax.data.labels.cautions import COVERED, Finding
from cosda_jax.data.labels.lookup import value_table
from cosda_jax.data.labels.shapes import ShapeError
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.errors import did_you_mean

_LABELMES_BACKGROUND = "_background_"


class Legend:
    """Maps annotation names to class indices, and says what uncovered pixels become.

    Draw on a canvas filled with `blank`, then pass the result through `finish`.
    """

    def __init__(self, coding: Coding) -> None:
        self.classes = classes = coding.classes
        self.background = classes.background or 0
        # A first class that stands in for the background may have shapes too. A spare index
        # keeps those apart from what no shape covers.
        self.blank = len(classes) if classes.background is None else self.background
        self.blank %= IGNORE
        self._exact = {name: index for index, name in enumerate(classes.names)}
        self._loose = {name_key(name): index for name, index in self._exact.items()}
        self._final = np.arange(IGNORE + 1, dtype=np.uint8)
        self._final[:-1][len(classes) :] = self.background
        shown = value_table(coding)[list(classes.class_of_value)]  # less what --ignore-label hides
        self._final[~np.isin(self._final, shown)] = IGNORE
        self._is_plain = self.blank == self.background and set(self._exact.values()) <= set(shown)

    @property
    def foreground(self) -> int | None:
        """Return the class that is not the background, or None if there are several."""
        return int(self.background == 0) if len(self.classes) == 2 else None

    def find(self, name: str) -> int | None:
        """Return the class called `name`, ignoring case and underscores, or None."""
        if (index := self._exact.get(name)) is not None:
            return index
        if name.strip().lower() == VOID_NAME:
            return IGNORE
        default = self.background if name.strip().lower() == _LABELMES_BACKGROUND else None
        return self._loose.get(name_key(name), default)

    def index(self, name: str) -> int:
        """Return the class called `name`, or raise a ShapeError if there is none."""
        if (index := self.find(name)) is None:
            hint = did_you_mean(name[:80], self.classes.names)
            raise ShapeError(
                f"uses the name {name[:80]!r}, which is no class.{hint} Add it to --classes, or "
                f"rename it to a class or to {VOID_NAME}."
            )
        return index

    def finish(self, drawn: np.ndarray) -> tuple[np.ndarray, str]:
        """Turn a drawn canvas into class indices. Also returns a warning, or ""."""
        if self._is_plain:
            return drawn, ""
        notice = ""
        if self.blank != self.background and not drawn.all() and (drawn == self.blank).any():
            notice = (
                f"{self.classes.names[0]} has shapes of its own, and as the first class also gets "
                "the pixels that no shape covers. If those are no such thing, put a class named "
                "background first in --classes."
            )
        return self._final[drawn], notice

    def storage(self, form: str, overlaps: str, *warnings: str, noun: str = "shape") -> Storage:
        """Describe a set of shapes for `inspect`: its format, overlap rule and warnings."""
        is_void = self._final[self.background] == IGNORE
        rest = "void" if is_void else self.classes.names[self.background]
        text = f"{form}: where they overlap, {overlaps}; what no {noun} covers is {rest}"
        return Storage(description=text, warnings=tuple(filter(None, warnings)))


def only_boxes(name: str) -> str:
    """Word the warning that every shape of the set `name` is a box."""
    return (
        f"The labels of {name} are all boxes, so the network will learn to draw boxes. For "
        "outlines, export polygons or masks."
    )


def lost_classes(painted: set[int], drawn: np.ndarray, legend: Legend) -> list[Finding]:
    """Report the classes whose masks were `painted`, but which later masks wholly cover."""
    counts = count_values(drawn)
    lost = sum(not counts[index] for index in painted - {legend.classes.background})
    return [Finding(COVERED, lost)] if lost else []
