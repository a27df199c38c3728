"""Reads classes files without a header: plain lists, and LabelMe's and CVAT's label files."""

import re
from collections import Counter

from cosda_jax.class_files.rows import COLOR, RANGE, VOID_NAME, Row, parse_color, value_range
from cosda_jax.classes import name_key
from cosda_jax.errors import ContentError

_TABLE_MEND = "Write a table under the header `value,name`, or one name on each line."
_COLORED_LINE = re.compile(rf"(.*?)[\s,;:]+({COLOR})")
_COLOR_FIRST_LINE = re.compile(rf"({COLOR})[\s,;:]+(?P<name>.*[^\W\d].*)")
_TITLE = re.compile(r".* (classes|labels|categories|class names|class list)|legend")
_BACKGROUNDS = ("background", "bg", "none")
_LABELMAP_LINE = re.compile(r"([^:]+):\s*(\d+\s*,\s*\d+\s*,\s*\d+)?\s*:[^:]*:[^:]*")
_MARK, _NUMBER = r"\s*[,;:=|\t]\s*", rf"(?P<value>{RANGE}|-?[0-9]{{1,9}})"
_NAME = r"""["']?(?P<name>[^,;|\t]*?[^\W\d][^,;|\t]*?)["']?,?"""
# With only a space between, a number may be part of a name, as in "grade 2".
_MARKED = (_NUMBER + _MARK + _NAME, _NAME + _MARK + _NUMBER)
_SPACED = (_NUMBER + r"(?:[.)]?(?: -)? +|-)" + _NAME, _NAME + " +" + _NUMBER)
_HEADINGS = ("name", "names", "class", "classes", "class name", "class names", "labels")
_SHEET_HEADINGS = ("label", "label name", "category", "categories")
_STRAY_HEADINGS = (*_HEADINGS, "value", "pixel value", "id", "index")
_LONGEST_LINE = 300


def read_labelmap(lines: list[str]) -> list[Row]:
    """Parse CVAT's lines of `name:r,g,b:parts:actions`. Returns [] for other lines."""
    entries = [line.strip() for line in lines if not line.lstrip().startswith("#")]
    matches = [_LABELMAP_LINE.fullmatch(entry[:_LONGEST_LINE]) for entry in entries]
    if not any(match and (match[2] or match[0].endswith(":::")) for match in matches):
        return []
    rows = []
    for entry, match in zip(entries, matches, strict=True):
        if not match:
            raise ContentError(f"has the line {entry!r}. Write it as name:r,g,b:: or remove it.")
        if name_key(match[1]) != "label" or match[2] or "color" not in entry.lower():
            rows.append(Row(match[1].strip(), None, parse_color(match[2] or "")))
    return _distinct(rows, "color")


def read_rows(lines: list[str], *, is_sheet: bool) -> list[Row]:
    """Parse one class on each line, refusing a line that could shift the classes after it.

    `is_sheet` says that the file came from a spreadsheet, so may have padding and a heading.
    """
    if is_sheet:  # strip the empty cells and quotes around a row's one cell
        lines = [re.sub(r'^"([^"]*)"$', r"\1", line.strip(" \t,;")) for line in lines]
    lines = [line.strip() for line in lines if line.strip()]
    first, second = [*map(name_key, lines[:2]), "", ""][:2]
    if first.rstrip(":") in _HEADINGS + _SHEET_HEADINGS * (is_sheet or second in _BACKGROUNDS):
        lines = lines[1:]
    elif lines and lines[0].lower() == VOID_NAME:  # LabelMe numbers it -1
        if second != "background":
            raise ContentError(
                f"starts with {VOID_NAME}, but not as LabelMe's does, with _background_ next, so "
                f"its values are unclear. {_TABLE_MEND}"
            )
        lines = lines[1:]
    colors_first = [m for line in lines if (m := _COLOR_FIRST_LINE.fullmatch(line[:_LONGEST_LINE]))]
    if len(colors_first) == len(lines) and not any(map(_COLORED_LINE.fullmatch, lines)):
        return _distinct([Row(m["name"], None, parse_color(m[1])) for m in colors_first], "color")
    for line in lines:
        is_heading = line.endswith(":") or (is_sheet and name_key(line) in _STRAY_HEADINGS)
        is_heading |= line == lines[0] and bool(_TITLE.fullmatch(name_key(line[:_LONGEST_LINE])))
        if line.startswith(("#", "//")) or is_heading or len(line) > _LONGEST_LINE:
            raise ContentError(
                f"has the line {line[:80]!r}, which would shift every class after it. Remove it."
            )
    matches = [(_COLORED_LINE.fullmatch(line), line) for line in lines]
    rows = [Row(m[1], None, parse_color(m[2])) if m else Row(line) for m, line in matches]
    if numbered := _with_values(rows):
        return numbered
    _refuse_columns([row.name for row in rows], is_sheet)
    return _distinct(rows, "name")


def _with_values(rows: list[Row]) -> list[Row]:
    """Split names such as `3,road`, `road = 3` or `1-9,cell`. Returns [] unless all are alike."""
    for pattern in (*_MARKED, *_SPACED):
        numbered = []
        for row in rows:
            if (match := re.fullmatch(pattern, row.name)) and (span := value_range(match["value"])):
                numbered.append(Row(match["name"].strip(), span[0], row.color, span[1]))
        fewest = {_SPACED[0]: 2, _SPACED[1]: len(numbered)}.get(pattern, 0)
        # Ranges alone may be names, as of age groups.
        if len({row.name for row in numbered}) < fewest or all(row.last for row in numbered):
            continue
        if len(numbered) == len(rows):
            return numbered
        # Under a title or an unknown header, numbered lines would pass as names.
        starts_list = any(row.value in (0, 1) for row in numbered)
        are_most = len(numbered) >= max(len(rows) - 2, len(rows) * 0.6, 2)
        is_plain_list = pattern in _SPACED and name_key(rows[0].name) in _BACKGROUNDS
        if starts_list and are_most and not is_plain_list:
            odd = next(row.name for row in rows if not re.fullmatch(pattern, row.name))
            raise ContentError(f"numbers its lines, but not {odd!r}. {_TABLE_MEND}")
    return []


def _refuse_columns(names: list[str], is_sheet: bool) -> None:
    has_columns = is_sheet and all(re.search(r"[,;|\t]", name) for name in names)
    for name in names:
        cells = re.split(_MARK, name)
        if has_columns or (cells[1:] and any(cell.strip("\"' ").isdecimal() for cell in cells)):
            raise ContentError(f"has columns in {name!r}, but no known header. {_TABLE_MEND}")


def _distinct(rows: list[Row], field: str) -> list[Row]:
    """Number the rows by position, refusing a repeat, which would shift the later classes."""
    rows = [row._replace(value=place) for place, row in enumerate(rows)]
    counts = Counter(getattr(row, field) or row.name for row in rows if not row.is_void)
    for repeated, count in counts.items():
        if count > 1:
            raise ContentError(
                f"lists {repeated!r} twice. Make each class distinct, or merge values in a table "
                "under the header `value,name`."
            )
    return rows
