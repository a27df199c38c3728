"""The error that users are meant to see, and help with wording it."""

import difflib
from collections.abc import Iterable, Sequence


class CosdaError(Exception):
    """Something the user can mend. The message names the file or setting, and the mend."""


def cannot_read(where: object, error: OSError, mend: str) -> str:
    """`mend` is for a file that is lost. One that is only forbidden needs no restoring."""
    if isinstance(error, PermissionError):
        mend = "Change its permissions, or run as a user who may read it."
    return f"Cannot read {where}: {error.strerror or error}. {mend}"


def did_you_mean(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def some(items: Sequence[object], most: int = 5) -> str:
    """List the first few items and count the rest."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def printable(text: str) -> str:
    """Escape control characters, so that a file name cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
