"""Defines the error that users are meant to see, and helps to word its messages."""

import difflib
from collections.abc import Iterable, Sequence


class CosdaError(Exception):
    """A fault that the user can mend. The message names the file or setting, and what to do."""


def cannot_read(where: object, error: OSError, mend: str) -> str:
    """Words a read error. It ends in the advice `mend`, unless permissions were the cause."""
    if isinstance(error, PermissionError):
        mend = "Change its permissions, or run as a user who may read it."
    return f"Cannot read {where}: {error.strerror or error}. {mend}"


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that suggests the closest known word, or "" if none is close."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def some(items: Sequence[object], most: int = 5) -> str:
    """Lists the first few items and counts the rest."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def printable(text: str) -> str:
    """Escapes control characters, so that a file name cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
