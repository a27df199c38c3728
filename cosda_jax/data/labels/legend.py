"""Matches the names of shapes and masks with the classes."""

import numpy as np

from cosda_jax.class_files.rows import VOID_NAME
from cosda_jax.classes import IGNORE, name_key
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.errors import ContentError, did_you_mean

SMALLER = "the smaller wins"  # the rule for shapes that overlap and have no order
_LABELMES_BACKGROUND = "_background_"


class Legend:
    """Maps annotation names to class indices, and says what uncovered pixels become.

    Draw on a canvas filled with `blank`, then pass the result through `finish`.
    """

    def __init__(self, coding: Coding) -> None:
        self.classes = classes = coding.classes
        self.background = classes.background or 0
        # Without a class named background, a spare index keeps what no shape covers apart.
        self.blank = len(classes) % IGNORE if classes.background is None else self.background
        self._exact = {name: index for index, name in enumerate(classes.names)}
        self._loose = {name_key(name): index for name, index in self._exact.items()}
        self.class_of_value = values = coding.table
        self._final = np.arange(IGNORE + 1, dtype=np.uint8)
        self._final[:-1][len(classes) :] = IGNORE if values[0] == IGNORE else self.background
        shown = values[list(classes.class_of_value)]  # less what --ignore-label hides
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
        """Return the class called `name`, or raise a ContentError if there is none."""
        if (index := self.find(name)) is None:
            hint = did_you_mean(name[:80], self.classes.names)
            raise ContentError(
                f"uses the name {name[:80]!r}, which is no class.{hint} Add it to --classes, or "
                f"rename it to a class or to {VOID_NAME}."
            )
        return index

    def finish(self, drawn: np.ndarray) -> np.ndarray:
        """Turn a drawn canvas into class indices."""
        if self._is_plain:
            return drawn
        stands_in = self.blank != self.background and self._final[self.blank] == self.background
        if stands_in and not drawn.all() and (drawn == self.blank).any():
            raise BadFileError(
                f"No class is named background, and the first, {self.classes.names[0]}, has shapes "
                "of its own, so it is unclear what the other pixels are. If they are background, "
                "add that class to --classes, or rename the first. If they are void, write the "
                f"classes under the header `value,name`, with a row `0,{VOID_NAME}`."
            )
        return self._final[drawn]

    def storage(self, form: str, overlaps: str = SMALLER, blank: int = 0) -> Storage:
        """Describe a set of shapes for `inspect`: its format and its overlap rule."""
        is_void = IGNORE in (blank, self._final[self.blank])
        rest = "void" if is_void else self.classes.names[self.background]
        text = f"{form}: where they overlap, {overlaps}; what none covers is {rest}"
        return Storage(description=text)
