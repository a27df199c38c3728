"""Keeps a review's answers on disk. docs/review.md describes the format.

The file is a journal with one JSON object on each line, and is only ever added to. A line is one
whole change, so a crash or a full disk loses at most the change that was not yet confirmed.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from cosda_jax import files
from cosda_jax.answers.contents import find_content
from cosda_jax.classes import IGNORE
from cosda_jax.errors import CosdaError, cannot_read

ANSWERS_FILE, FORMAT_VERSION = "answers.jsonl", 2

_log = logging.getLogger(__name__)


class Spot(NamedTuple):
    """A pixel of an upright image at its own size."""

    image: str
    x: int
    y: int


class Masks(NamedTuple):
    """A labelled part of the target."""

    address: str
    digest: str  # of its labels, so that an edit is learnt
    images: list[str]  # by their names without extensions
    contents: Sequence[str] = ()  # of those images


@dataclasses.dataclass(frozen=True)
class Answers:
    """What the journal says of the images as they are now. An answer is a class, or IGNORE."""

    given: dict[Spot, int]
    ids: dict[Spot, str]  # of those answers; one from a file has ""
    asked: set[Spot]  # for either purpose
    checks: dict[Spot, str]  # the spots that were asked as checks, each with its frame's digest
    frames: dict[str, set[str]]  # each frame's images that have not changed since it was drawn
    masks: Masks | None
    aside: dict[Spot, bool]  # the spots of changed or deleted images, and whether each is answered
    lessons: str  # a digest of all that is there to teach with, whatever became of the images

    @functools.cached_property
    def teaching(self) -> dict[Spot, int]:
        """Every answer but the checks'."""
        return {spot: own for spot, own in self.given.items() if spot not in self.checks}

    @property
    def taken(self) -> set[Spot]:
        """The spots not to ask. One that is set aside may still have a row in an old file."""
        return {*self.asked, *self.given, *self.aside}

    @property
    def told(self) -> list[tuple[Spot, int]]:
        """The teaching answers that name a class, sorted."""
        return sorted(item for item in self.teaching.items() if item[1] != IGNORE)

    @property
    def mask_count(self) -> int:
        return len(self.masks.images) if self.masks else 0


# A spot, and its image's edition: the number of that content among those that its name has had.
_Place = tuple[Spot, int]


class Journal:
    """The answers' file, which several threads and processes may share."""

    def __init__(
        self,
        path: Path,
        classes: Sequence[str],
        content_of: Callable[[str], str | None] | None = None,
    ) -> None:
        """`content_of` gives an image's content, or None if it is gone. It must not change.

        Without it, the images are taken to be as the journal last saw them.
        """
        self.path, self._classes, self._content_of = path, classes, content_of
        self._file_lock, self._lock = filelock.FileLock(f"{path}.lock"), threading.RLock()
        self._bytes = self._lines = self._version = 0  # read so far
        self._contents: dict[str, list[str]] = {}  # of each image's editions
        self._editions: dict[str, int] = {}  # that the next line speaks of
        self._history: dict[_Place, list[tuple[int, str]]] = {}  # answers with their ids
        self._asked: dict[_Place, str] = {}  # with the frame's digest, or "" to teach
        self._frames: dict[str, dict[str, int]] = {}  # with their images' editions
        self._masks: Masks | None = None
        self._answers: Answers | None = None

    def read(self) -> Answers:
        """Returns the answers, with any that another process has added."""
        with self._lock, self._file_lock if self.path.exists() else contextlib.nullcontext():
            return self.peek()

    def peek(self) -> Answers:
        """Reads without the lock, which cannot be taken on a read-only disk."""
        self._catch_up()
        self._answers = self._answers or self._summary()
        return self._answers

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Catches up with the file, and keeps everyone else from changing it."""
        with self._lock, self._file_lock:
            self._catch_up()
            yield

    def migrate(self) -> None:
        """Ties the answers of format 1, which recorded no contents, to the present images."""
        answers = self.read()
        names = {spot.image for spot in (*answers.asked, *answers.given)}
        if self._content_of and (untied := sorted(names - self._contents.keys())):
            self._append({}, untied)

    def add_frame(self, frame: str, images: Sequence[str]) -> None:
        """Records the images that a frame was drawn from, unless it is known."""
        with self.held():
            if frame not in self._frames:
                self._append({"frame": frame, "images": dict.fromkeys(images)}, images)

    def ask_checks(self, spots: Sequence[Spot], frame: str) -> None:
        self._append({"check": spots, "frame": frame}, [spot.image for spot in spots])

    def ask_teaching(self, spots: Sequence[Spot]) -> None:
        self._append({"teach": spots}, [spot.image for spot in spots])

    def answer(self, answers: Mapping[Spot, int], id_: str = "") -> int:
        """Records the answers that are new or changed, and returns how many those are.

        With an id, by which `undo` finds them, they are all recorded.
        """
        with self.held():
            given = self.read().given
            rows: list[list] = [
                [*spot, None if own == IGNORE else self._classes[own]]
                for spot, own in answers.items()
                if id_ or given.get(spot) != own
            ]
            if rows:
                self._append({"answers": rows} | _with_id(id_), [row[0] for row in rows])
        return len(rows)

    def undo(self, spot: Spot, id_: str = "") -> None:
        """Takes back a spot's answer with that id, or its last. The one before it stands again."""
        self._append({"undo": spot} | _with_id(id_), [spot.image])

    def set_masks(self, masks: Masks) -> None:
        if masks != self.read().masks:
            self._append({"masks": masks._asdict()})

    def _summary(self) -> Answers:
        present = functools.cache(self._present_edition)
        last = {place: history[-1] for place, history in self._history.items() if history}
        given = {spot: own for (spot, n), own in last.items() if n == present(spot.image)}
        asked = {spot: own for (spot, n), own in self._asked.items() if n == present(spot.image)}
        places = [(spot, n) for spot, n in (*self._asked, *last) if n != present(spot.image)]
        told = [
            (p, own) for p, (own, _) in last.items() if own != IGNORE and not self._asked.get(p)
        ]
        return Answers(
            given={spot: own for spot, (own, _) in given.items()},
            ids={spot: id_ for spot, (_, id_) in given.items()},
            asked=set(asked),
            checks={spot: frame for spot, frame in asked.items() if frame},
            frames={
                frame: {name for name, edition in images.items() if edition == present(name)}
                for frame, images in self._frames.items()
            },
            masks=self._masks,
            aside={place[0]: place in last for place in places},
            lessons=hashlib.sha256(json.dumps([sorted(told), self._masks]).encode()).hexdigest(),
        )

    def _present_edition(self, name: str) -> int | None:
        """Returns None for an image that is gone, or that shows something new."""
        if not self._content_of:
            return self._editions.get(name, 0)
        if not (content := self._content_of(name)):
            return None
        return find_content(content, self._contents.get(name, [content]))

    def _append(self, change: dict[str, Any], images: Iterable[str] = ()) -> None:
        """Adds a line, with the content of those of its images that are new or changed."""
        with self.held():
            for name in dict.fromkeys(images):
                if self._content_of and (content := self._content_of(name)):
                    known = self._contents.get(name, [])
                    if (edition := find_content(content, known)) != self._editions.get(name, -1):
                        content = content if edition is None else known[edition]
                        change.setdefault("images", {})[name] = content
            version = {"format_version": FORMAT_VERSION}
            if not self.path.exists():
                files.write_text(self.path, json.dumps(version) + "\n")
                self._catch_up()
            lines = [change] if self._version == FORMAT_VERSION else [version, change]
            try:
                with open(self.path, "r+b", buffering=0) as file:
                    self._write_line(file, "".join(f"{json.dumps(x)}\n" for x in lines).encode())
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
        self._answers = None
        match change:
            case {"images": dict(images)}:
                for name, content in images.items():
                    if content:
                        known = self._contents.setdefault(name, [])
                        known += [content] * (content not in known)
                        self._editions[name] = known.index(content)
        match change:
            case {"format_version": version}:
                if version > FORMAT_VERSION:
                    raise CosdaError(
                        f"{self.path} has format version {version}, and this release reads up to "
                        f"{FORMAT_VERSION}. Upgrade cosda-jax."
                    )
                self._version = version
            case {"check": spots, "frame": frame}:
                self._asked |= dict.fromkeys(map(self._place, spots), frame)
            case {"teach": spots}:
                self._asked = dict.fromkeys(map(self._place, spots), "") | self._asked
            case {"answers": rows}:
                for place, own in [
                    (self._place(row[:3]), self._index_of(*row[3:])) for row in rows
                ]:
                    self._history.setdefault(place, []).append((own, change.get("id", "")))
            case {"undo": spot, "id": id_}:
                history = self._history.get(self._place(spot), [])
                history[:] = [own for own in history if own[1] != id_]
            case {"undo": spot}:
                del self._history.get(self._place(spot), [])[-1:]
            case {"masks": masks}:
                self._masks = Masks(**masks)
            case {"frame": frame, "images": images}:
                self._frames[frame] = {name: self._editions.get(name, 0) for name in images}
            case {"images": _}:
                pass
            case _:
                raise ValueError("it is no known kind of line")

    def _place(self, values: Any) -> _Place:
        image, x, y = values
        return Spot(str(image), int(x), int(y)), self._editions.get(image, 0)

    def _index_of(self, name: str | None) -> int:
        if name is not None and name not in self._classes:
            raise ValueError(f"the run has no class {name!r}")
        return IGNORE if name is None else self._classes.index(name)


def _is_torn(line: bytes) -> bool:
    """Tells whether a crash cut this line short, before its end and its closing brace."""
    return not line.endswith(b"\n") and not 0 < line.count(b"{") == line.count(b"}")


def _with_id(id_: str) -> dict[str, str]:
    return {"id": id_} if id_ else {}
