"""Reads classes files in JSON: ids to names, names to ids or colours, or a list of records."""

import json
import re
from typing import Any

from cosda_jax.class_files import tables
from cosda_jax.class_files.rows import Row, value_range
from cosda_jax.classes import BACKGROUND
from cosda_jax.errors import ContentError

_WRAPPERS = ("id2label", "labels", "classes", "categories", "names", "label2id")
_METADATA = re.compile(r"n(um)?_?(classes|labels)|nc|version|ignore_(index|label)")
START = re.compile(r'\s*(\{|\[\s*["{\[\]])')  # of a JSON object or list
_MEND = 'Write it like {"0": "background", "1": "road"}.'


def read_rows(text: str) -> list[Row]:
    """Parse JSON text into one row for each class."""
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ContentError(f"is not valid JSON ({error}). {_MEND}") from None
    rows = rows_of(content)
    # Supervisely gives a mask's values as near-black colours, and leaves out the background's 0.
    levels = [row.color[0] for row in rows if row.color and len(set(row.color)) == 1]
    if len(levels) == len(rows) > 0 and max(levels) <= len(rows) + 32 and rows[0].value is None:
        rows = [Row(row.name, level) for row, level in zip(rows, levels, strict=True)]
        return rows if 0 in levels else [Row(BACKGROUND, 0), *rows]
    return rows


def rows_of(content: Any) -> list[Row]:
    """Turn parsed JSON into one row for each class."""
    if isinstance(content, dict):
        wrapped = (content.get(key) for key in _WRAPPERS)
        content = next((inner for inner in wrapped if isinstance(inner, dict | list)), content)
    if isinstance(content, dict):
        are_numbered = any(map(value_range, content))
        content = [_record(key, value, are_numbered) for key, value in content.items()]
    if isinstance(content, list) and all(isinstance(item, str) for item in content):
        return [Row(name.strip(), value) for value, name in enumerate(content)]
    if not (isinstance(content, list) and all(isinstance(item, dict) for item in content)):
        raise ContentError(f"holds no classes. {_MEND}")
    header = list(dict.fromkeys(key for record in content for key in record))
    return tables.rows_under(header, [[_cell(r.get(key)) for key in header] for r in content])


def _record(key: str, value: Any, is_numbered: bool) -> dict[str, Any]:
    if is_numbered != bool(value_range(key)) or _METADATA.fullmatch(key):
        raise ContentError(f"has the entry {key!r}, which is no class. Remove it.")
    if isinstance(value, dict):
        return {"value" if is_numbered else "name": key} | value
    if is_numbered and isinstance(value, str):
        return {"value": key, "name": value}
    if not is_numbered and isinstance(value, int | str | list):
        is_value = value_range(str(value)) is not None
        return {"name": key, "value" if is_value else "colour": value}
    raise ContentError(f"has the entry {key!r}, which is no class. {_MEND}")


def _cell(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) != value:
            raise ContentError(f"lists {key!r} twice. Keep one.")
    return found
