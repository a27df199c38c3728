"""Keeps a review's answers and strokes on disk. docs/review.md describes the format."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from cosda_jax import files
from cosda_jax.answers.contents import find_content
from cosda_jax.answers.lines import Lines
from cosda_jax.answers.strokes import Spot, Stroke
from cosda_jax.classes import IGNORE
from cosda_jax.errors import CosdaError

ANSWERS_FILE, FORMAT_VERSION = "answers.jsonl", 2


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
    strokes: list[Stroke]  # in order, with the erasers
    added: tuple[str, ...]  # the names of the classes that were added
    asked: set[Spot]  # for either purpose
    checks: dict[Spot, str]  # the spots that were asked as checks, each with its frame's digest
    frames: dict[str, set[str]]  # each frame's images that have not changed since it was drawn
    masks: Masks | None
    aside: dict[Spot, bool]  # the spots of changed or deleted images, and whether each is answered
    strokes_aside: list[Stroke]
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
    def paint(self) -> list[Stroke]:
        """The strokes that name a class."""
        return [stroke for stroke in self.strokes if stroke.answer != IGNORE]


# A spot, and its image's edition: the number of that content among those that its name has had.
_Place = tuple[Spot, int]


class _Mark(NamedTuple):
    """An answer or a stroke that has not been undone."""

    what: Spot | Stroke
    edition: int
    answer: int
    id: str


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
        self.path, self._classes, self._content_of = path, list(classes), content_of
        self._file_lock, self._lock = filelock.FileLock(f"{path}.lock"), threading.RLock()
        self._lines, self._version = Lines(path, self._apply), 0
        self._contents: dict[str, list[str]] = {}  # of each image's editions
        self._editions: dict[str, int] = {}  # that the next line speaks of
        self._marks: list[_Mark] = []  # in order
        self._added: list[str] = []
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
        self._lines.catch_up()
        self._answers = self._answers or self._summary()
        return self._answers

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Catches up with the file, and keeps everyone else from changing it."""
        with self._lock, self._file_lock:
            self._lines.catch_up()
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
            new = [spot for spot, own in answers.items() if id_ or given.get(spot) != own]
            if rows := [[*spot, self._name_of(answers[spot])] for spot in new]:
                self._append({"answers": rows} | _with_id(id_), [spot.image for spot in new])
        return len(rows)

    def undo(self, spot: Spot | None, id_: str = "") -> None:
        """Takes back the answer or the stroke with that id, or else the spot's last answer."""
        self._append({"undo": spot} | _with_id(id_), [spot.image] if spot else [])

    def paint(self, stroke: Stroke) -> None:
        """Records a stroke of the brush or the eraser."""
        row = [stroke.image, self._name_of(stroke.answer), stroke.radius, stroke.points]
        self._append({"stroke": row, "id": stroke.id}, [stroke.image])

    def add_class(self, name: str) -> None:
        self._append({"class": name})

    def set_masks(self, masks: Masks) -> None:
        if masks != self.read().masks:
            self._append({"masks": masks._asdict()})

    def _summary(self) -> Answers:
        present, last = functools.cache(self._present_edition), self._standing()
        given = {spot: own for (spot, n), own in last.items() if n == present(spot.image)}
        strokes = [(own, n) for own, n, _, _ in self._marks if isinstance(own, Stroke)]
        asked = {spot: own for (spot, n), own in self._asked.items() if n == present(spot.image)}
        places = [(spot, n) for spot, n in (*self._asked, *last) if n != present(spot.image)]
        told = [
            (place, own.answer)
            for place, own in last.items()
            if own.answer != IGNORE and not self._asked.get(place)
        ]
        painted = [(own.digest, n) for own, n in strokes]
        lessons = json.dumps([sorted(told), self._masks, painted, self._added])
        return Answers(
            given={spot: own.answer for spot, own in given.items()},
            ids={spot: own.id for spot, own in given.items()},
            strokes=[own for own, n in strokes if n == present(own.image)],
            added=tuple(self._added),
            asked=set(asked),
            checks={spot: frame for spot, frame in asked.items() if frame},
            frames={
                frame: {name for name, edition in images.items() if edition == present(name)}
                for frame, images in self._frames.items()
            },
            masks=self._masks,
            aside={place[0]: place in last for place in places},
            strokes_aside=[own for own, n in strokes if n != present(own.image)],
            lessons=hashlib.sha256(lessons.encode()).hexdigest(),
        )

    def _standing(self) -> dict[_Place, _Mark]:
        """Returns each place's last answer, unless it taught and has been erased since."""
        last: dict[_Place, _Mark] = {}
        for mark in self._marks:
            if isinstance(what := mark.what, Spot):
                last[what, mark.edition] = mark
            elif mark.answer == IGNORE:
                spots = [spot for spot, n in last if (spot.image, n) == (what.image, mark.edition)]
                pixels = np.reshape([spot[1:] for spot in spots], (-1, 2))
                for spot in itertools.compress(spots, what.covers(pixels)):
                    if not self._asked.get((spot, mark.edition)):
                        del last[spot, mark.edition]
        return last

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
                self._lines.catch_up()
            self._lines.append([change] if self._version == FORMAT_VERSION else [version, change])
            self._lines.catch_up()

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
                id_ = change.get("id", "")
                self._marks += [
                    _Mark(*self._place(r[:3]), self._index_of(*r[3:]), id_) for r in rows
                ]
            case {"stroke": [str(image), name, radius, [_, *_] as points], "id": str(id_)}:
                points = [(float(x), float(y)) for x, y in points]
                stroke = Stroke(image, self._index_of(name), float(radius), points, id_)
                self._marks.append(_Mark(stroke, self._editions.get(image, 0), stroke.answer, id_))
            case {"class": str(name)}:
                self._added.append(name)
                self._classes += [name] * (name not in self._classes)
            case {"undo": _, "id": id_}:
                self._marks = [own for own in self._marks if own.id != id_]
            case {"undo": spot}:
                place = self._place(spot)
                if found := [n for n, own in enumerate(self._marks) if own[:2] == place]:
                    del self._marks[found[-1]]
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

    def _name_of(self, answer: int) -> str | None:
        return None if answer == IGNORE else self._classes[answer]

    def _index_of(self, name: str | None) -> int:
        if name is not None and name not in self._classes:
            raise ValueError(f"the run has no class {name!r}")
        return IGNORE if name is None else self._classes.index(name)


def _with_id(id_: str) -> dict[str, str]:
    return {"id": id_} if id_ else {}
