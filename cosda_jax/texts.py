"""Reads other tools' text, tables, JSON and YAML, in any Unicode encoding and within limits."""

import csv
import gc
import io
import json
import os
import re
from pathlib import Path
from typing import Any

import yaml

from cosda_jax.errors import CosdaError, cannot_read

MAX_BYTES = 2**31
MAX_YAML_BYTES = 2**20
_MAX_PIPED_BYTES = 2**26 + 1
GLANCE = 2**16
SEPARATORS = "\t;,|"
SEPARATOR_LINE = re.compile(r'\A\s*"?sep=(.)"?[ \t,;]*[\r\n]+', re.I)  # by which a CSV tells Excel


def decoded(data: bytes) -> str | None:
    """Decode UTF-8, UTF-16 or UTF-32. Returns None for other encodings, which look alike."""
    try:
        return data.decode(json.detect_encoding(data)).rstrip("\x1a").replace("\ufeff", "")
    except UnicodeDecodeError:
        return None


def read_bytes(path: str | Path, limit: int = MAX_BYTES) -> bytes:
    """Read a file, refusing one of more than `limit` bytes."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size  # a pipe has none
            data = b"" if size > limit else file.read(size or _MAX_PIPED_BYTES)
    except OSError as error:
        raise CosdaError(cannot_read(path, error, "Check the path.")) from error
    if max(size, len(data)) > limit:
        raise CosdaError(f"{path} is larger than the limit of {limit:,} bytes. Split it up.")
    return data


def read_text(path: str | Path, limit: int = MAX_BYTES) -> str:
    """Read a Unicode text file, refusing one of more than `limit` bytes."""
    if (text := decoded(read_bytes(path, limit))) is None:
        raise CosdaError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.")
    return text


def read_names(path: str | Path) -> list[str]:
    """Read a file that has one name on each line."""
    return list(filter(None, map(str.strip, read_text(path, MAX_YAML_BYTES).splitlines())))


def glance(path: str | Path) -> str:
    """Return the ASCII text at both ends of a file, to tell its format, or "" if unreadable."""
    if not os.path.isfile(path):  # a pipe must not be drained
        return ""
    try:
        with open(path, "rb") as file:
            head = file.read(GLANCE)
            file.seek(max(os.path.getsize(path) - GLANCE, len(head)))
            return (head + file.read()).replace(b"\0", b"").decode("ascii", "ignore").strip()
    except OSError:
        return ""


def read_table(text: str, path: str | Path) -> list[list[str]]:
    """Split the text of the table at `path` into rows of stripped cells.

    The separator is the one that a first line `sep=;` states, or else that of the most rows.
    """
    stated = SEPARATOR_LINE.match(text)
    text, tables = text[stated.end() if stated else 0 :], []
    for separator in stated[1] if stated else [s for s in SEPARATORS if s in text] or ",":
        try:
            rows = csv.reader(io.StringIO(text, ""), delimiter=separator, skipinitialspace=True)
            tables.append([[cell.strip() for cell in row] for row in rows])
        except csv.Error as error:
            raise CosdaError(f"{path} is not a CSV file ({error}). Save it as CSV.") from None
    return max(tables, key=lambda rows: sum(len(row) > 1 for row in rows))


def read_json(path: str | Path) -> Any:
    """Parse a JSON file, refusing one that is too large."""
    text = read_text(path)
    # The collector would search millions of new lists again and again, and find no cycle.
    pauses = len(text) > 2**20 and gc.isenabled()
    try:
        if pauses:
            gc.disable()
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise CosdaError(f"{path} is not valid JSON ({error}). Export it again.") from None
    finally:
        if pauses:
            gc.enable()


def read_yaml(path: str | Path) -> Any:
    """Parse a YAML file with every scalar as text, so that a class called `no` keeps its name."""
    text = read_text(path, MAX_YAML_BYTES)
    try:
        return yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, ValueError, OverflowError, RecursionError) as error:
        cause = re.sub(r'\s*in "<unicode string>",| {2,}\^|\n', " ", str(error))
        cause = " ".join(cause.split())[:200]
        raise CosdaError(f"{path} is not valid YAML ({cause}). Fix that line.") from None
