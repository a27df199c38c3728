"""Reads other tools' text, JSON and YAML files, in any Unicode encoding and within size limits."""

import codecs
import gc
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from cosda_jax.errors import CosdaError, cannot_read

MAX_BYTES = 2**31
MAX_YAML_BYTES = 2**20
MAX_NESTING = 64
GLANCE = 2**16
SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)  # by which a CSV tells Excel
_CHUNK = 2**20
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEPS = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)


def decoded(data: bytes) -> str | None:
    """Decode UTF-8, UTF-16 or UTF-32. Returns None for other encodings, which look alike."""
    encoding, head = "utf-8-sig", data[:GLANCE]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in head:  # UTF-16 without a mark: the zero halves show the byte order
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding).rstrip("\x1a").replace("\ufeff", "")
    except UnicodeDecodeError:
        return None


def read_bytes(path: str | Path, limit: int = MAX_BYTES) -> bytes:
    """Read a file, refusing one of more than `limit` bytes."""
    try:
        if os.path.getsize(path) > limit:
            raise CosdaError(f"{path} is larger than the limit of {limit:,} bytes. Split it up.")
        return Path(path).read_bytes()
    except OSError as error:
        raise CosdaError(cannot_read(path, error, "Restore the file.")) from error


def read_text(path: str | Path, limit: int = MAX_BYTES) -> str:
    """Read a Unicode text file, refusing one of more than `limit` bytes."""
    if (text := decoded(read_bytes(path, limit))) is None:
        raise CosdaError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.")
    return text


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


def read_json(path: str | Path) -> Any:
    """Parse a JSON file, refusing one that is too large or too deeply nested."""
    text = read_text(path)
    if _is_too_deep(text):
        raise too_deep(path)
    # The collector would search millions of new lists again and again, and find no cycle.
    pauses = len(text) > _CHUNK and gc.isenabled()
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
    text, depth = read_text(path, MAX_YAML_BYTES), 0
    try:
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_NESTING:
                raise too_deep(path)
        return yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        cause = re.sub(r'\s*in "<unicode string>",| {2,}\^|\n', " ", str(error))
        cause = " ".join(cause.split())[:200]
        raise CosdaError(f"{path} is not valid YAML ({cause}). Mend that line.") from None


def too_deep(path: str | Path) -> CosdaError:
    """Return the error for a file that is nested beyond the limit."""
    return CosdaError(f"{path} nests deeper than the limit of {MAX_NESTING}. Export it again.")


def _is_too_deep(text: str) -> bool:
    """Measure nesting by the brackets outside strings, before the parser can recurse."""
    depth = quotes = start = 0
    while start < len(text):
        chunk = text[start : start + _CHUNK].encode("utf-8", "replace").replace(b"\\\\", b"")
        start += _CHUNK + chunk.endswith(b"\\")  # past the character that it escapes
        marks = np.frombuffer(chunk.replace(b'\\"', b"").translate(None, _NOT_STRUCTURE), np.uint8)
        if marks.size:
            seen = quotes + np.cumsum(marks == ord('"'))
            depths = depth + np.cumsum(_STEPS[marks] * (seen % 2 == 0))
            if depths.max() > MAX_NESTING:
                return True
            depth, quotes = depths[-1], seen[-1]
    return False
