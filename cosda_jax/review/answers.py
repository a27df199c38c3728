"""Keeps a review's answers on disk. docs/review.md describes the format.

The file is a journal with one JSON object on each line, and is only ever added to. A line is one
whole change, so a crash or a full disk loses at most the change that was not yet confirmed.
"""

import contextlib
import json
import logging
import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from cosda_jax import files
from cosda_jax.classes import IGNORE
from cosda_jax.errors import CosdaError, cannot_read
from cosda_jax.review.target import Spot

FORMAT_VERSION = 1

_log = logging.getLogger(__name__)


class Masks(NamedTuple):
    """A labelled part of the target."""

    address: str
    digest: str  # of its labels, so that an edit is learnt
    images: list[str]  # by their names without extensions


class Answers(NamedTuple):
    """What the journal says at one moment. An answer is a class's index, or IGNORE."""

    given: dict[Spot, int]
    asked: set[Spot]  # for either purpose
    checks: dict[Spot, str]  # the spots that were asked as checks, each with its frame's digest
    masks: Masks | None

    @property
    def teaching(self) -> dict[Spot, int]:
        """Every answer but the checks'."""
        return {spot: own for spot, own in self.given.items() if spot not in self.checks}


class Journal:
    """The answers' file, which several threads and processes may share."""

    def __init__(self, path: Path, classes: Sequence[str]) -> None:
        self.path, self._classes = path, classes
        self._file_lock, self._lock = filelock.FileLock(f"{path}.lock"), threading.RLock()
        self._bytes = self._lines = 0  # read so far
        self._history: dict[Spot, list[int]] = {}
        self._asked: set[Spot] = set()
        self._checks: dict[Spot, str] = {}
        self._masks: Masks | None = None

    def read(self) -> Answers:
        """Returns the answers, with any that another process has added."""
        with self._lock:
            if self.path.exists():
                with self.held():
                    pass
            given = {spot: history[-1] for spot, history in self._history.items() if history}
            return Answers(given, set(self._asked), dict(self._checks), self._masks)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Catches up with the file, and keeps everyone else from changing it."""
        with self._lock, self._file_lock:
            self._catch_up()
            yield

    def ask_checks(self, spots: Sequence[Spot], frame: str) -> None:
        self._append({"check": spots, "frame": frame})

    def ask_teaching(self, spots: Sequence[Spot]) -> None:
        self._append({"teach": spots})

    def answer(self, answers: Mapping[Spot, int]) -> int:
        """Records the answers that are new or changed, and returns how many those are."""
        with self.held():
            rows = [
                [*spot, None if own == IGNORE else self._classes[own]]
                for spot, own in answers.items()
                if self._history.get(spot, [])[-1:] != [own]
            ]
            if rows:
                self._append({"answers": rows})
        return len(rows)

    def undo(self, spot: Spot) -> None:
        """Takes back a spot's last answer. The one before it, if any, stands again."""
        self._append({"undo": spot})

    def set_masks(self, masks: Masks) -> None:
        if masks != self.read().masks:
            self._append({"masks": masks._asdict()})

    def _append(self, change: dict[str, Any]) -> None:
        with self.held():
            if not self.path.exists():
                files.write_text(self.path, json.dumps({"format_version": FORMAT_VERSION}) + "\n")
                self._catch_up()
            try:
                with open(self.path, "r+b", buffering=0) as file:
                    self._write_line(file, json.dumps(change).encode() + b"\n")
            except OSError as error:
                raise CosdaError(
                    f"Could not write {self.path}: {error.strerror or error}. Earlier answers are "
                    "safe. Free some space there, and give this one again."
                ) from error
            self._catch_up()

    def _write_line(self, file: Any, line: bytes) -> None:
        file.seek(max(self._bytes - 1, 0))
        if self._bytes and file.read(1) != b"\n":  # an editor saved it without the last line's end
            line = b"\n" + line
        if torn := file.read():
            with open(kept := f"{self.path}.torn", "ab") as other:
                other.write(torn + b"\n")
            _log.warning("The last line of %s was cut short. It is now in %s.", self.path, kept)
        file.truncate(self._bytes)
        file.seek(self._bytes)
        try:
            while line:
                line = line[file.write(line) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(self._bytes)
            raise

    def _catch_up(self) -> None:
        try:
            with open(self.path, "rb") as file:
                if os.fstat(file.fileno()).st_size < self._bytes:
                    raise CosdaError(f"{self.path} was cut while in use. Start the review again.")
                file.seek(self._bytes)
                lines = file.readlines()
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not self._bytes:
                return
            raise CosdaError(cannot_read(self.path, error, "Restore the file.")) from error
        for line in lines:
            try:
                if line.strip():
                    self._apply(json.loads(line))
            except (ValueError, TypeError) as error:
                if _is_torn(line):
                    return
                raise CosdaError(
                    f"Line {self._lines + 1} of {self.path} is damaged ({error}). Mend or delete "
                    "that line; the others stand without it."
                ) from error
            self._bytes, self._lines = self._bytes + len(line), self._lines + line.count(b"\n")

    def _apply(self, change: Any) -> None:
        match change:
            case {"format_version": version}:
                if version > FORMAT_VERSION:
                    raise CosdaError(
                        f"{self.path} has format version {version}, and this release reads up to "
                        f"{FORMAT_VERSION}. Upgrade cosda-jax."
                    )
            case {"check": spots, "frame": frame}:
                self._checks |= dict.fromkeys(map(_spot, spots), frame)
                self._asked |= set(map(_spot, spots))
            case {"teach": spots}:
                self._asked |= set(map(_spot, spots))
            case {"answers": rows}:
                for spot, own in [(_spot(row[:3]), self._index_of(*row[3:])) for row in rows]:
                    self._history.setdefault(spot, []).append(own)
            case {"undo": spot}:
                del self._history.get(_spot(spot), [])[-1:]
            case {"masks": masks}:
                self._masks = Masks(**masks)
            case _:
                raise ValueError("it is no known kind of line")

    def _index_of(self, name: str | None) -> int:
        if name is not None and name not in self._classes:
            raise ValueError(f"the run has no class {name!r}")
        return IGNORE if name is None else self._classes.index(name)


def _is_torn(line: bytes) -> bool:
    """Tells whether a crash cut this line short, before its end and its closing brace."""
    return not line.endswith(b"\n") and not 0 < line.count(b"{") == line.count(b"}")


def _spot(values: Any) -> Spot:
    image, x, y = values
    return Spot(str(image), int(x), int(y))
