"""A review of one run. The command and the page both work through it.

A check's spots are drawn at random, and their answers only ever score models. All other answers
only ever teach. So no model is scored on what it was trained on or chosen by.
"""

import functools
from collections.abc import Mapping

import filelock
import numpy as np

from cosda_jax.answers.journal import ANSWERS_FILE, Answers, Journal, Masks, Spot
from cosda_jax.answers.taught_note import Note
from cosda_jax.classes import IGNORE
from cosda_jax.encoded.pools import Encoded
from cosda_jax.errors import CosdaError, some
from cosda_jax.method.strata import next_spots
from cosda_jax.review import frame as frames
from cosda_jax.review import masks, taught
from cosda_jax.review.models import Model
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.review.scorecard import Scorecard, estimate
from cosda_jax.review.teacher import Lessons, Teacher

FRAME_FILE = "frame.npz"


class Session:
    """Asks, takes answers, teaches and scores. Several may be open on one run."""

    def __init__(self, run: ReviewedRun) -> None:
        self.run, self.classes = run, run.adapted.spec.classes
        run.folder.mkdir(exist_ok=True)
        self.journal = Journal(run.folder / ANSWERS_FILE, self.classes.names, run.target.content)
        self.journal.migrate()
        self._frame: tuple[int, frames.Frame] | None = None  # with its file's time
        self._frame_lock = filelock.FileLock(run.folder / "frame.lock")
        self._taught_lock = filelock.FileLock(run.folder / "taught.lock")
        self._taught: tuple[Note, Model] | None = None
        self._masks: tuple[Masks, list[Encoded]] | None = None

    @property
    def can_teach(self) -> bool:
        return self.run.adapted.has_frozen_encoder

    @property
    def frame(self) -> frames.Frame:
        """The pixels of unchanged images that checks come from. Drawing predicts the target."""
        path, answers = self.run.folder / FRAME_FILE, self.journal.read()
        if not (self._frame and path.exists() and self._frame[0] == path.stat().st_mtime_ns):
            with self._frame_lock:
                if not path.exists():  # with another seed each time, or the old checks would return
                    seed = self.run.settings.seed + len({*answers.frames, *answers.checks.values()})
                    frames.write_frame(path, frames.draw_frame(self.run, seed))
                written, frame = path.stat().st_mtime_ns, frames.read_frame(path)
            self.journal.add_frame(frame.digest, [region.image for region in frame.regions])
            self._frame = written, frame.only(self.journal.read().frames[frame.digest])
        return self._frame[1]

    def restart_checks(self) -> None:
        """Draws a new frame. The old one is kept, so that its checks can be made to count again."""
        path = self.run.folder / FRAME_FILE
        path.replace(path.with_stem(f"frame-{self.frame.digest}"))
        _ = self.frame

    def ask_checks(self, count: int) -> list[Spot]:
        """Draws new checks, and records that they were asked."""
        if not (frame := self.frame).regions:
            raise CosdaError(
                "Every image that checks are drawn from has changed or is gone. Put the images "
                "back, or start the checks again: under Results on the page, or by deleting "
                f"{self.run.folder / FRAME_FILE}."
            )
        with self.journal.held():
            answers = self.journal.read()
            free = np.ones(frame.places.shape[1], bool)
            taken = frame.pixels_at(list(answers.taken))
            free[taken[taken >= 0]] = False
            counted = frame.pixels_at(self.checks(answers))
            pixels = next_spots(frame.population.strata, counted, free, count)
            # Shuffled, so that someone who stops halfway has still answered a fair sample.
            shuffled = np.random.default_rng(len(counted)).permutation(pixels)
            if spots := [frame.spot(pixel) for pixel in shuffled]:
                self.journal.ask_checks(spots, frame.digest)
        return spots

    def open_checks(self) -> list[Spot]:
        """Lists the checks that were asked and have no answer yet."""
        answers = self.journal.read()
        return [spot for spot in self.checks(answers) if spot not in answers.given]

    def ask_teaching(self, count: int) -> list[Spot]:
        """Chooses the spots that would teach most, and records that they were asked."""
        self.require_teachable()
        answers = self.journal.read()
        if spots := self.teacher.choose(self._lessons(answers), answers.taken, count):
            self.journal.ask_teaching(spots)
        return spots

    def take(self, answers: Mapping[Spot, int | None]) -> int:
        """Records answers, and returns how many are new. None does not replace an earlier one."""
        with self.journal.held():
            given = self.journal.read().given
            return self.journal.answer(
                {s: given.get(s, IGNORE) if own is None else own for s, own in answers.items()}
            )

    def has_more_to_learn(self) -> bool:
        """Tells whether the taught model lags behind the answers, or the run has trained on."""
        note, answers = taught.read_note(self.run), self.journal.read()
        # With every answer set aside there are no inputs, and the model stays as it is.
        is_new = taught.inputs_digest(self.run, answers) not in ("", note and note.inputs)
        return self.can_teach and (is_new or bool(note and note.lags_behind(answers)))

    def learn(self) -> None:
        """Brings RUN/taught up to date with the answers."""
        if not self.has_more_to_learn():
            return
        answers = self.journal.read()
        if not taught.inputs_digest(self.run, answers):
            with self._taught_lock:
                return taught.remove_taught(self.run)
        start, decoder = self.teacher.learn(self._lessons(answers))
        with self._taught_lock:
            taught.write_taught(self.run, answers, start, decoder)

    def models(self) -> dict[str, Model]:
        """Returns the run's models, and the taught one if there is one."""
        with self._taught_lock:
            if not (note := taught.read_note(self.run)):
                return self.run.models
            if not self._taught or self._taught[0] != note:
                self._taught = note, taught.read_taught(self.run)
            return self.run.models | {"taught": self._taught[1]}

    def results(self) -> Scorecard:
        """Scores every model on the checks that have been answered."""
        answers, models, estimates, notes = self.journal.read(), self.models(), None, list[str]()
        checks = {spot: answers.given[spot] for spot in answers.checks if spot in answers.given}
        if checks:
            checks, notes = self._counted(checks, answers)
        if any(own != IGNORE for own in checks.values()):
            frame, said = self.frame, np.array(list(checks.values()))
            predicted = {n: frames.predicted_classes(self.run, frame, m) for n, m in models.items()}
            pixels = frame.pixels_at(list(checks))
            estimates = estimate(frame.population, predicted, pixels, said, self.classes)
        notes += filter(None, [self.notice(), *self.run.unfinished.values()])
        if "taught" in models and self.has_more_to_learn():
            notes.append("The taught model has yet to learn the latest answers.")
        paths = {name: model.path for name, model in models.items()}
        start = note.start if (note := taught.read_note(self.run)) else None
        counts, unfinished = (
            (list(checks.values()), len(answers.teaching)),
            set(self.run.unfinished),
        )
        return Scorecard(self.classes, paths, *counts, estimates, start, notes, unfinished)

    def require_teachable(self) -> None:
        if not self.can_teach:
            raise CosdaError(
                f"Only a run of `cosda adapt --config auto` can be taught, and {self.run.workdir} "
                "is not one. It can still be checked, with --ask check."
            )

    def checks(self, answers: Answers) -> list[Spot]:
        """Lists the checks that were asked from the present frame."""
        frame = self.frame.digest
        images = self.journal.read().frames[frame]
        return [s for s, own in answers.checks.items() if own == frame and s.image in images]

    def notice(self) -> str:
        """Says which answers are set aside, if any are."""
        spots = [spot for spot, is_answered in self.journal.read().aside.items() if is_answered]
        names = some(sorted({spot.image for spot in spots}), 3)
        return (
            f"{len(spots)} answers are set aside, since their images have changed, are gone or "
            f"cannot be read: {names}. They count again when the images are back."
        ) * bool(spots)

    def _counted(
        self, checks: dict[Spot, int], answers: Answers
    ) -> tuple[dict[Spot, int], list[str]]:
        """Keeps the checks that may score the models, and says what the estimates leave out."""
        target, frame, notes = self.run.target, self.frame, []
        counted = {spot: checks[spot] for spot in sorted(self.checks(answers)) if spot in checks}
        if lost := len(checks) - len(counted):
            notes.append(
                f"{lost} checks came from before the checks were started again, and do not count."
            )
        labelled = masks.having_masks(self.run, answers.masks, {spot.image for spot in counted})
        if hidden := [spot for spot in counted if spot.image in labelled]:
            counted |= dict.fromkeys(hidden, IGNORE)
            notes.append(
                f"The estimates are for the images without masks, so {len(hidden)} checks on the "
                'others count as "can\'t tell".'
            )
        if len(target.names) > frame.images:
            notes.append(
                f"The estimates are for the {frame.images} images that the target had at first. To "
                f"check all {len(target.names)}, delete {self.run.folder / FRAME_FILE}."
            )
        return counted, notes

    @functools.cached_property
    def teacher(self) -> Teacher:
        """The first use encodes a sample of the target."""
        return Teacher(self.run)

    def _lessons(self, answers: Answers) -> Lessons:
        if answers.masks and (not self._masks or self._masks[0] != answers.masks):
            self._masks = answers.masks, masks.encode_masks(self.run, answers.masks)
        unasked = answers.given.keys() - answers.asked
        return Lessons(answers.teaching, unasked, self._masks[1] if self._masks else [])
