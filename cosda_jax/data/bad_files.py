"""What happens when a file cannot be used."""

import logging
from collections.abc import Iterable

from cosda_jax.errors import CosdaError

_log = logging.getLogger(__name__)


class BadFileError(CosdaError):
    """One file cannot be used. Skipping it is the user's choice."""


class BadFiles:
    """Stops at a bad file or, if the user chose so, names and counts it."""

    def __init__(self, skip: bool, quiet: bool = False) -> None:
        self.skip, self.quiet = skip, quiet
        self.messages: set[str] = set()

    def __len__(self) -> int:
        return len(self.messages)

    def report(self, *messages: str) -> None:
        if messages and not self.skip:
            more = f" {len(messages) - 1} more files have problems." if messages[1:] else ""
            raise BadFileError(
                f"{messages[0]}{more} `cosda inspect` lists every problem; "
                "--skip-bad-files goes on without such files."
            )
        for message in messages:
            if message not in self.messages:
                self.messages.add(message)
                if not self.quiet:
                    _log.warning("Skipping: %s", message)

    def summarize(self, notices: Iterable[str] = ()) -> None:
        """`notices` are what was left out of files that were not bad."""
        for notice in sorted(filter(None, notices)):
            _log.warning(notice)
        if self.messages:
            _log.warning("Skipped %d bad files.", len(self))
