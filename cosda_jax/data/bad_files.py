"""Handles files that cannot be used: stops at the first, or skips and counts them."""

import logging
import threading
from collections.abc import Iterable

from cosda_jax.errors import CosdaError

_log = logging.getLogger(__name__)


class BadFileError(CosdaError):
    """One file cannot be used. The user may choose to skip it with --skip-bad-files."""


class BadFiles:
    """Applies the user's choice for bad files: stop, or name and count them and go on."""

    def __init__(self, skip: bool, quiet: bool = False) -> None:
        self.skip, self.quiet = skip, quiet
        self.messages: set[str] = set()
        self._lock = threading.Lock()  # two threads may meet one file at once

    def __len__(self) -> int:
        return len(self.messages)

    def report(self, *messages: str) -> None:
        """Raise the first message or, when skipping, log each that is new."""
        if messages and not self.skip:
            more = f" {len(messages) - 1} more files have problems." if messages[1:] else ""
            raise BadFileError(
                f"{messages[0]}{more} `cosda inspect` lists every problem; "
                "--skip-bad-files goes on without such files."
            )
        with self._lock:
            for message in messages:
                if message not in self.messages and not self.quiet:
                    _log.warning("Skipping: %s", message)
                self.messages.add(message)

    def summarize(self, notices: Iterable[str] = ()) -> None:
        """Log the number of skipped files, after `notices` about files that were read."""
        for notice in sorted(filter(None, notices)):
            _log.warning(notice)
        if self.messages:
            _log.warning("Skipped %d bad files.", len(self))
