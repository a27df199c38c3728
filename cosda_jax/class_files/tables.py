"""Reads classes files with a header, such as CSV and TSV."""

import re
from collections.abc import Sequence

from cosda_jax.class_files.rows import Row, parse_color, value_range, whole_number
from cosda_jax.errors import ContentError

_PREFIX = "(?:class|label|category|pixel|mask)?"
# For each role, the surest headings come first.
_NAME = (f"{_PREFIX}names?", "class(?:es)?|labels?|category", "title|description")
_VALUE = (
    f"{_PREFIX}(?:values?|gr[ae]y(?:scale)?(?:level|value)?|intensity)|pixel",
    f"{_PREFIX}(?:train)?(?:ids?|index|idx|code|number)",
)
_COLOR = (f"{_PREFIX}(?:rgb|hex)?(?:colou?rs?|rgb|hex)(?:rgb|hex)?(?:code|values?)?",)
_CHANNELS = ("r|red", "g|green", "b|blue")


def read_rows(table: list[list[str]], *, are_words: bool) -> list[Row]:
    """Find the header, passing over a title, and parse the rows below. Returns [] without one.

    `are_words` says that only spaces part the cells, so that a title may look like a header.
    """
    table = [cells for cells in table if any(cell.strip("-: ") for cell in cells)]
    for start, header in enumerate(table[:50]):
        header = header[1:] if are_words and header[0] == "#" else header
        if _is_header(header, strictly=are_words):
            for filled in (list(filter(None, row)) for row in table[:start]):
                if not are_words and filled[1:] and whole_number(filled[0]) is not None:
                    raise ContentError(f"has {_shown(filled)} above its header. Move or remove it.")
            body = [cells for cells in table[start + 1 :] if not re.match(r"#(\s|$)", cells[0])]
            return rows_under(header, body)
    return []


def rows_under(header: Sequence[str], body: list[list[str]]) -> list[Row]:
    """Find the name, value and colour columns by their headings, and parse each row."""
    keys = [_key(cell) for cell in header]
    while keys and not keys[-1]:
        keys.pop()
    color = _column(keys, _COLOR, "colours")
    body = [_fitted(cells, len(keys), color) for cells in body]
    if not body:
        raise ContentError("has no rows under its header. Add one for each class.")
    numeric = {i for i in range(len(keys)) if _holds_values([c[i] for c in body])}
    # A column of numbers under "label" or "class" holds values, if another holds the names.
    name = _column([k * (i not in numeric) for i, k in enumerate(keys)], _NAME, "names")
    value = _column(keys, _VALUE, "values")
    if value is None:
        value = _column([k * (i in numeric) for i, k in enumerate(keys)], _NAME[1:2], "values")
    channels = [_column(keys, (channel,), "colours") for channel in _CHANNELS]
    if name is None:
        raise ContentError("has no column of names. Name the columns value, name and colour.")
    if value is None and (unknown := numeric - {color, *channels}):
        heading = header[min(unknown)]
        raise ContentError(
            f"has numbers under {heading!r}. If they are what labels store, name that column "
            "value; if not, remove it."
        )
    colored = [color] if color is not None else [c for c in channels if c is not None]
    return [_row(cells, name, value, colored) for cells in body]


def _holds_values(cells: list[str]) -> bool:
    """Tell whether a column holds label values. Ranges alone may be names, as of age groups."""
    return all(map(value_range, cells)) and any(whole_number(cell) is not None for cell in cells)


def _row(cells: list[str], name: int, value: int | None, colored: list[int]) -> Row:
    number, last = (None if value is None else value_range(cells[value])) or (None, None)
    color_text = ",".join(cells[column] for column in colored).strip(",")
    color = parse_color(color_text)
    if value is not None and number is None:
        raise ContentError(f"has no whole number as the value of {_shown(cells)}. Correct it.")
    if color_text and color is None:
        raise ContentError(f"has no colour (#rrggbb or R,G,B) in {_shown(cells)}. Correct it.")
    return Row(cells[name], number, color, last)


def _key(cell: str) -> str:
    return re.sub(r"\(.*\)|[\W_]", "", cell[:80].lower())


def _has_role(key: str, patterns: Sequence[str]) -> bool:
    return any(re.fullmatch(pattern, key) for pattern in patterns)


def _is_header(cells: list[str], *, strictly: bool) -> bool:
    """Tell whether cells are a header. `strictly` requires that every cell is a known heading."""
    keys = [key for key in map(_key, cells) if key]
    others = [key for key in keys if _has_role(key, (*_VALUE, *_COLOR, *_CHANNELS))]
    names = [key for key in keys if _has_role(key, _NAME)]
    if strictly:
        return bool(names and others) and len(names) + len(others) == len(keys)
    has_numbers = any(whole_number(cell) is not None or parse_color(cell) for cell in cells)
    is_sure = len(names) + len(others) > 1 or any(_has_role(k, _NAME[:1]) for k in names)
    return bool(names) and len(keys) > 1 and is_sure and not has_numbers


def _column(keys: list[str], patterns: Sequence[str], role: str) -> int | None:
    for pattern in patterns:
        found = [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)]
        if found[1:]:
            first, second = (keys[index] for index in found[:2])
            raise ContentError(
                f"has {role} under both {first} and {second}. Keep the one that fits the labels."
            )
        if found:
            return found[0]
    return None


def _fitted(cells: list[str], count: int, color: int | None) -> list[str]:
    while len(cells) > count and not cells[-1]:
        cells = cells[:-1]
    if color is not None and len(cells) == count + 2:  # R,G,B without quotes
        cells = [*cells[:color], ",".join(cells[color : color + 3]), *cells[color + 3 :]]
    if len(cells) > count:
        raise ContentError(
            f"has more cells in {_shown(cells)} than in its header. Quote a name that holds the "
            "separator."
        )
    if len(cells) == 1 < count:
        raise ContentError(f"has the lone cell {_shown(cells)}. Complete or remove the row.")
    return cells + [""] * (count - len(cells))


def _shown(cells: list[str]) -> str:
    return repr(", ".join(cells)[:80])
