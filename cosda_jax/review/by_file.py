"""Carries out a review through CSV files. Each function returns what to print."""

import logging
import shlex
from pathlib import Path

from cosda_jax import sealing
from cosda_jax.errors import CosdaError
from cosda_jax.review import masks, spreadsheet
from cosda_jax.review.session import Session
from cosda_jax.review.taught import in_words

_STARTS = {
    "": "nothing",
    "adapted": "the adapted model",
    "control": "the control, which they favour",
}

_log = logging.getLogger(__name__)


def ask(session: Session, purpose: str, count: int, out: Path) -> str:
    """Writes new spots to `out`."""
    with sealing.output(out) as scratch:
        scratch.touch()  # so that a bad path shows before any spot counts as asked
        spots = (session.ask_checks if purpose == "check" else session.ask_teaching)(count)
        if not spots:
            raise CosdaError("Every pixel that could be asked has been asked.")
        scratch.write_text(spreadsheet.questions_text(spots), encoding="utf-8")
    return (
        f"Wrote {len(spots)} spots to {out}. Fill in each one's class, or ? if you can't tell, and "
        f"run:\n  cosda review --workdir {shlex.quote(str(session.run.workdir))} "
        f"--answers {shlex.quote(str(out))}"
    )


def take(session: Session, answers_file: Path | None, masks_address: str | None) -> list[str]:
    """Records a file of answers and a set of masks. If either is at fault, neither is recorded."""
    lines, run, labelled = [], session.run, None
    if masks_address:
        session.require_teachable()
        labelled = masks.check_masks(run, session.classes, masks_address)
    if answers_file:
        # A row that was asked of an image as it once was must not teach its successor.
        aside = (before := session.journal.read()).aside.keys() - before.asked
        rows = spreadsheet.read_answers(answers_file, run.target, session.classes, aside)
        answers = {spot: own for spot, own in rows.items() if spot not in aside}
        own = len(answers.keys() - before.asked)
        new = session.take(answers)
        lines.append(f"Read {len(answers)} answers from {answers_file}; {new} are new.")
        if late := len(rows) - len(answers):
            lines.append(
                f"{late} more are of images that have changed or are gone, and were left out."
            )
        if empty := list(answers.values()).count(None):
            lines.append(f'{empty} rows are empty, which is "can\'t tell" until you fill them in.')
        if own and session.can_teach:
            lines.append(f"{own} were not asked for: they teach, and enter no estimate.")
        elif own:
            _log.warning("%d rows were not asked for, and only an `auto` run can be taught.", own)
    if labelled:
        session.journal.set_masks(labelled)
    return lines


def learn(session: Session) -> list[str]:
    """Teaches, if the taught model lags behind the answers."""
    if not session.has_more_to_learn():
        return []
    _log.info("Learning from the answers.")
    session.learn()
    if not (note := session.taught.note):
        return []
    lessons = in_words(answers=note.answers, strokes=note.strokes, masks=note.masks)
    return [f"Wrote {session.taught.folder}, taught by {lessons}, from {_STARTS[note.start]}."]
