"""Notes what a taught model has learnt, and refuses one that lags behind its review's answers."""

import contextlib
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cosda_jax import files
from cosda_jax.answers.journal import ANSWERS_FILE, Answers, Journal
from cosda_jax.errors import CosdaError

REVIEW_FOLDER, TAUGHT_FOLDER, NOTE_FILE = "review", "taught", "taught.json"


class Note(NamedTuple):
    """What the newest taught checkpoint came from."""

    step: int  # counts the times that it was taught
    start: str  # the name of the model that it started from, or "" from nothing
    answers: int
    masks: int
    inputs: str  # a digest of the answers that were used, and of the run's models
    lessons: str = ""  # the journal's `Answers.lessons`; review format 1 has only the counts
    strokes: int = 0

    def lags_behind(self, answers: Answers) -> bool:
        if self.lessons:
            return self.lessons != answers.lessons
        return (self.answers, self.masks, self.strokes) != counts_of(answers)


def counts_of(answers: Answers) -> tuple[int, int, int]:
    """Counts the answers, masks and strokes that teach."""
    return len(answers.told), len(answers.masks.images if answers.masks else ()), len(answers.paint)


def note_in(folder: Path) -> Note | None:
    """Reads a taught model's note, if it has one."""
    with contextlib.suppress(CosdaError, TypeError):
        return Note(**files.read_json(folder / NOTE_FILE))
    return None


def refuse_stale_taught(path: Path, classes: Sequence[str]) -> None:
    """Raises an error if `path` is in RUN/taught, and answers were given or undone since."""
    path = path.resolve()
    for folder in (own for own in (path, path.parent.parent) if own.name == TAUGHT_FOLDER):
        journal = Journal(folder.parent / REVIEW_FOLDER / ANSWERS_FILE, classes)
        if journal.path.exists() and (note := note_in(folder)) and note.lags_behind(journal.peek()):
            raise CosdaError(
                f"{folder} has not learnt the latest answers. An open review catches up within "
                "seconds. Otherwise run:\n"
                f"  cosda review --workdir {shlex.quote(str(folder.parent))} --learn"
            )
