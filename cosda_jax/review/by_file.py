"""Carries out a review through CSV files, however a spreadsheet or a GIS has saved them."""

import csv
import io
import logging
import math
import os
import re
import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from cosda_jax import sealing, texts
from cosda_jax.answers.journal import Spot
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.errors import CosdaError, did_you_mean, some
from cosda_jax.review import masks
from cosda_jax.review.session import Session
from cosda_jax.review.target import Target
from cosda_jax.review.taught import in_words

COLUMNS = ("image", "x", "y", "class")
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_GUARDED = ("=", "+", "-", "@", "\t", "\r", "'")
_NUMBER = re.compile(r"[+-]?\d{1,9}([.,]\d*)?", re.ASCII)
_MOST_BYTES = 2**26
_STARTS = {
    "": "nothing",
    "adapted": "the adapted model",
    "control": "the control, which they favour",
}

_log = logging.getLogger(__name__)


def ask(session: Session, purpose: str, count: int, out: Path) -> str:
    """Writes new spots to `out`. Like `take` and `learn`, it returns what to print."""
    with sealing.output(out) as scratch:
        scratch.touch()  # so that a bad path shows before any spot counts as asked
        spots = (session.ask_checks if purpose == "check" else session.ask_teaching)(count)
        if not spots:
            raise CosdaError("Every pixel that could be asked has been asked.")
        scratch.write_text(questions_text(spots), encoding="utf-8")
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
        rows = read_answers(answers_file, run.target, session.classes, aside)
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


def questions_text(spots: Sequence[Spot]) -> str:
    """Returns the CSV that asks for the spots' classes."""
    rows = [("'" * name.startswith(_GUARDED) + name, x, y, "") for name, x, y in spots]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([COLUMNS, *rows])
    # Excel takes a file for UTF-8 only by this mark.
    return "\ufeff" * (not text.getvalue().isascii()) + text.getvalue()


def read_answers(
    path: Path, target: Target, classes: Classes, aside: Collection[Spot] = ()
) -> dict[Spot, int | None]:
    """Reads a whole file, or raises an error that names the first row at fault.

    An empty cell gives None, and `?` gives IGNORE. The spots in `aside` are of changed or deleted
    images, so they need not fit the target.
    """
    former = {own: name for name, _, _ in aside for own in (os.path.splitext(name)[0], name)}
    answers, rows = dict[Spot, int | None](), dict[Spot, int]()
    for number, (image, x, y, name) in _cells(path):
        try:
            spot = Spot(_image(image, target, former), _coordinate("x", x), _coordinate("y", y))
            if spot not in aside:
                target.require_inside(spot._replace(image=_image(image, target, {})))
            if (answer := _class(name, classes)) is None:
                answers.setdefault(spot, None)
            elif answers.get(spot) in (None, answer):
                answers[spot], rows[spot] = answer, number
            else:
                raise CosdaError(f"Row {rows[spot]} gives the same point another class.")
        except CosdaError as error:
            mend = "Mend that row; nothing was changed."
            raise CosdaError(f"{path}, row {number}: {error} {mend}") from None
    return answers


def _cells(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yields each row's number and its four cells."""
    if not path.is_file():
        raise CosdaError(f"There is no file {path}. Give the CSV file that holds the answers.")
    data = texts.read_bytes(path, _MOST_BYTES)
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise CosdaError(f"{path} is a workbook. Save it as CSV.")
    # A wrong guess at the encoding is safe: every name must then match a known one.
    text = texts.decoded(data) or data.decode("cp1252", "replace")
    rows = [(n, row) for n, row in enumerate(texts.read_table(text, path), 1) if any(row)]
    header = rows[0][1] if rows else []
    # An exact spelling wins, since a GIS adds map coordinates as X and Y.
    spelt = set(header)
    header = [cell if cell.lower() in spelt else cell.lower() for cell in header]
    if not set(COLUMNS) <= set(header):
        raise CosdaError(f"The first row of {path} must name the columns {', '.join(COLUMNS)}.")
    if twice := [name for name in COLUMNS if header.count(name) > 1]:
        raise CosdaError(f"{path} has two columns called {twice[0]}. Rename one.")
    places = [header.index(name) for name in COLUMNS]
    for number, row in rows[1:]:
        yield number, [row[place] if place < len(row) else "" for place in places]


def _image(cell: str, target: Target, former: Mapping[str, str]) -> str:
    for spelling in (cell.removeprefix("'"), cell):
        if name := target.find(spelling) or former.get(spelling):
            return name
    raise CosdaError(f"The target has no image {cell!r}.{did_you_mean(cell, target.names[:5000])}")


def _coordinate(column: str, cell: str) -> int:
    """Returns the pixel that a number falls in."""
    if not _NUMBER.fullmatch(cell := cell.strip()):
        raise CosdaError(f"{column} must be a number of pixels, not {cell!r}.")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        raise CosdaError(f"{column} is {cell!r}, which can be read in two ways. Drop the comma.")
    return math.floor(float(cell.replace(",", ".")))


def _class(cell: str, classes: Classes) -> int | None:
    for spelling in (cell, cell.removeprefix("'")):
        if (index := Classes((spelling,)).places_in(classes)[0]) is not None:
            return index
    if cell.strip() in ("", "?"):
        return IGNORE if cell.strip() else None
    raise CosdaError(
        f"There is no class {cell!r}.{did_you_mean(cell, classes.names)} The classes are "
        f'{some(classes.names, 20)}; ? is "can\'t tell".'
    )
