"""Defines the error that users are meant to see, and helps to word its messages."""

import contextlib
import difflib
from collections.abc import Collection, Iterable, Iterator, Sequence

_DAMAGE = LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError


class CosdaError(Exception):
    """A fault that the user can mend. The message names the file or setting, and what to do."""


class ContentError(Exception):
    """A file's content is invalid. The message is a sentence without its subject, the file."""


@contextlib.contextmanager
def errors_in(where: str, kind: type[CosdaError] = CosdaError) -> Iterator[None]:
    """Turns any error from parsing a file inside the block into a `kind` that names `where`."""
    try:
        yield
    except ContentError as error:
        raise kind(f"{where} {error}") from None
    except CosdaError as error:
        raise kind(str(error)) from None
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:120]
        if isinstance(error, TypeError | AttributeError):
            cause = "a field is null, or of another kind than its format has there"
        raise kind(f"{where} is damaged ({cause}). Export it again.") from error


def cannot_read(where: object, error: OSError, mend: str) -> str:
    """Words a read error. It ends in the advice `mend`, unless permissions were the cause."""
    if isinstance(error, PermissionError):
        mend = "Change its permissions, or run as a user who may read it."
    return f"Cannot read {where}: {error.strerror or error}. {mend}"


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that suggests the closest known word, or "" if none is close."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def one_of(setting: str, value: str, choices: Collection[str], where: str = "") -> str:
    """Returns the value of a setting that names a row of some table, or refuses it."""
    if value not in choices:
        raise CosdaError(
            f"Setting {setting} must be one of {', '.join(choices)}{where}, not {value!r}."
            f"{did_you_mean(value, choices)}"
        )
    return value


def some(items: Sequence[object], most: int = 5) -> str:
    """Lists the first few items and counts the rest."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """Lays a table out as lines for a terminal."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    ]


def printable(text: str) -> str:
    """Escapes control characters, so that a file name cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
