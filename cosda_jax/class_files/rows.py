"""Turns rows of a name, a value and a colour into classes. Every format is parsed to such rows."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from cosda_jax.classes import CITYSCAPES, IGNORE, Classes, Color, name_key
from cosda_jax.errors import ContentError

VOID_NAME = "__ignore__"
HIGHEST_VALUE = 2**16 - 1
RANGE = r"([0-9]{1,9}) *(?:-|\u2013|\.\.) *([0-9]{1,9})"
_CHANNEL = r"(\d{1,3})(?:\.0)?"
COLOR = rf"(?:#([0-9a-fA-F]{{6}})|[(\[]?{_CHANNEL}[\s,;]+{_CHANNEL}[\s,;]+{_CHANNEL}[)\]]?)"
# At other values than 255 these may be classes: materials have voids.
_VOID_WORDS = ("void", "ignore", "ignored", "unlabeled", "unlabelled", "nodata", "no data")

_log = logging.getLogger(__name__)


class Row(NamedTuple):
    """One line of a classes file."""

    name: str
    value: int | None = None
    color: Color | None = None
    last: int | None = None  # of a range that starts at `value`

    @property
    def is_void(self) -> bool:
        """Tell whether the row marks pixels to ignore, and not a class."""
        is_void_255 = self.value == IGNORE and name_key(self.name) in _VOID_WORDS
        return self.name.lower() == VOID_NAME or is_void_255 or (self.value or 0) < 0


def whole_number(text: str) -> int | None:
    """Parse an integer, also when written as `3.0` or `3e+00`. Returns None for other text."""
    if re.fullmatch(r"-?[0-9](\.[0-9]+)?[eE]\+0?[0-8]", text.strip()):
        text = str(float(text))
    match = re.fullmatch(r"([+-]?[0-9]{1,9})(?:[.,]0+)?", text.strip())
    return int(match[1]) if match else None


def value_range(text: str) -> tuple[int, int | None] | None:
    """Parse `3` to (3, None) and `1-65535` to (1, 65535). Returns None for other text."""
    if match := re.fullmatch(RANGE, text.strip()):
        return int(match[1]), int(match[2])
    return None if (value := whole_number(text)) is None else (value, None)


def parse_color(text: str) -> Color | None:
    """Parse a colour such as `#804080` or `128,64,128`. Returns None for other text."""
    text = re.sub(r"^(?:0x)?(?=[0-9a-f]{6}$)", "#", text.lower()).removeprefix("rgb")
    if not (match := re.fullmatch(COLOR, re.sub(r"(?<=[(\[])\s+|\s+(?=[)\]])", "", text))):
        return None
    return tuple(bytes.fromhex(match[1]) if match[1] else map(int, match.groups()[1:]))


def as_classes(rows: Sequence[Row]) -> Classes:
    """Build classes, ordered by lowest value or else by row. Rows with one name merge."""
    rows = [row for row in dict.fromkeys(rows) if (row.value or 0) >= 0]
    _check(rows)
    gives_values = any(row.value is not None for row in rows)
    if gives_values:
        rows.sort(key=lambda row: row.value or 0)
    else:
        rows = [row._replace(value=place) for place, row in enumerate(rows)]
    firsts: dict[str, Row] = {}
    for row in rows:
        if not row.is_void:
            firsts.setdefault(row.name, row)
    if not 2 <= len(firsts) <= IGNORE:
        raise ContentError(f"names {len(firsts)} classes. Give 2 to 255, one on each line.")
    for name in (name for name in firsts if name_key(name) in _VOID_WORDS):
        _log.info("%r is learnt and scored. To leave its pixels out, name it %s.", name, VOID_NAME)

    indices = {name: index for index, name in enumerate(firsts)}
    classed = [(row, IGNORE if row.is_void else indices[row.name]) for row in rows]
    colors = tuple(row.color for row in firsts.values() if row.color)
    values = {row.value or 0: index for row, index in classed}
    others = {row.color: index for row, index in classed if row.color and row.color not in colors}
    if tuple(firsts) == CITYSCAPES.names:
        colors = colors or CITYSCAPES.colors
    ranges = tuple((row.value or 0, row.last, index) for row, index in classed if row.last)
    are_indices = not ranges and all(value == index for value, index in values.items())
    stored = () if are_indices else tuple(values.items())
    return Classes(tuple(firsts), colors, stored, tuple(others.items()), ranges)


def _check(rows: Sequence[Row]) -> None:
    for row in rows:
        if not row.name:
            raise ContentError("has a row without a name. Name it, or remove the row.")
        if max(row.value or 0, row.last or 0) > HIGHEST_VALUE:
            raise ContentError(f"gives {row.name!r} a value above {HIGHEST_VALUE}. Lower it.")
    end = -1
    for first, last in sorted((row.value or 0, row.last) for row in rows if row.last is not None):
        if not end < first <= last:
            raise ContentError(
                f"has the range {first}-{last}, which runs backwards or overlaps another. Fix it."
            )
        end = last
    colors = [row.color for row in rows if row.color or not row.is_void]
    if any(colors) and not all(color and max(color) <= 255 for color in colors):
        raise ContentError("must give every class a colour with channels up to 255, or none.")
    if len({row.value is None for row in rows}) > 1:
        raise ContentError("must give every row a value, or none.")
    for field in ("value", "color"):
        meanings = {(getattr(row, field), row.name) for row in rows}
        for stored, count in Counter(stored for stored, _ in meanings).items():
            if stored is not None and count > 1:
                raise ContentError(f"lists {stored!r} twice. Give it to one class alone.")
