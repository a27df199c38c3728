"""Writes tables so that a spreadsheet and a script read the same."""

import contextlib
import csv
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from cosda_jax import sealing

# What a spreadsheet would take for a formula, a number, a truth value or a date.
_NOT_TEXT = re.compile(
    r"\s*[=+\-@].*|[\t\r].*|[\s.,(]*\d[\d\s.,:/%e+\-)]*|true|false"
    r"|(\d+[ \-]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[ \-]?(?(1)\d*|\d+)",
    re.IGNORECASE | re.DOTALL,
)


@contextlib.contextmanager
def table(
    path: Path | None, origins: Sequence[str], columns: Sequence[str], texts: Iterable[str]
) -> Iterator[Callable[[Mapping[str, object]], object]]:
    """Yields a function that adds a row, if there is a `path`. `texts` are all that cells hold."""
    if not path:
        yield lambda row: None
        return
    # Excel reads UTF-8 only after a byte order mark, which some scripts stumble over.
    encoding = "ascii" if all(text.isascii() for text in texts) else "utf-8-sig"
    with (
        sealing.output(path, origins) as scratch,
        scratch.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(columns)
        yield lambda row: writer.writerow([_cell(row.get(column)) for column in columns])


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value + 0:.10g}"  # adding turns -0 into 0
    return _as_text(value) if isinstance(value, str) else value


@functools.lru_cache(maxsize=1024)
def _as_text(text: str) -> str:
    return f"'{text}" if _NOT_TEXT.fullmatch(text) else text
