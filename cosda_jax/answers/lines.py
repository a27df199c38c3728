"""A file with one JSON object on each line, which is only ever added to.

A line is one whole change, so a crash or a full disk loses at most the change that was not yet
confirmed.
"""

import json
import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cosda_jax.errors import CosdaError, cannot_read

_log = logging.getLogger(__name__)


class Lines:
    """Reads each line once, and adds new ones. The caller keeps other writers away."""

    def __init__(self, path: Path, apply: Callable[[Any], None]) -> None:
        """`apply` takes each line's object, and raises ValueError at a bad one."""
        self._path, self._apply = path, apply
        self._bytes = self._count = 0  # read so far

    def catch_up(self) -> None:
        """Applies the lines that are new."""
        try:
            with open(self._path, "rb") as file:
                if os.fstat(file.fileno()).st_size < self._bytes:
                    raise CosdaError(f"{self._path} was cut while in use. Start the review again.")
                file.seek(self._bytes)
                lines = file.readlines()
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not self._bytes:
                return
            raise CosdaError(cannot_read(self._path, error, "Restore the file.")) from error
        for line in lines:
            try:
                if line.strip():
                    self._apply(json.loads(line))
            except (ValueError, TypeError) as error:
                if _is_torn(line):
                    return
                raise CosdaError(
                    f"Line {self._count + 1} of {self._path} is damaged ({error}). Mend or delete "
                    "that line; the others stand without it."
                ) from error
            self._bytes, self._count = self._bytes + len(line), self._count + line.count(b"\n")

    def append(self, objects: Sequence[Any]) -> None:
        """Writes after the last line that was read, and returns once that is on the disk."""
        try:
            with open(self._path, "r+b", buffering=0) as file:
                self._write(file, "".join(f"{json.dumps(own)}\n" for own in objects).encode())
        except OSError as error:
            raise CosdaError(
                f"Could not write {self._path}: {error.strerror or error}. Earlier answers are "
                "safe. Free some space there, and give this one again."
            ) from error

    def _write(self, file: Any, line: bytes) -> None:
        file.seek(max(self._bytes - 1, 0))
        if self._bytes and file.read(1) != b"\n":  # an editor saved it without the last line's end
            line = b"\n" + line
        if torn := file.read():
            with open(kept := f"{self._path}.torn", "ab") as other:
                other.write(torn + b"\n")
            _log.warning("The last line of %s was cut short. It is now in %s.", self._path, kept)
        file.truncate(self._bytes)
        file.seek(self._bytes)
        try:
            while line:
                line = line[file.write(line) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(self._bytes)
            raise


def _is_torn(line: bytes) -> bool:
    """Tells whether a crash cut this line short, before its end and its closing brace."""
    return not line.endswith(b"\n") and not 0 < line.count(b"{") == line.count(b"}")
