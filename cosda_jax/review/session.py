"""A review of one run. The command and the page both work through it.

A check's spots are drawn at random, and their answers only ever score models. All other answers
only ever teach. So no model is scored on what it was trained on or chosen by.
"""

import itertools
import threading
from collections.abc import Mapping, Sequence

import filelock
import numpy as np

from cosda_jax.answers.journal import ANSWERS_FILE, Answers, Journal, Masks, Spot
from cosda_jax.answers.strokes import Stroke, painted_spots
from cosda_jax.answers.taught_note import Note
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.encoded.pools import Encoded
from cosda_jax.errors import CosdaError, some
from cosda_jax.method.strata import next_spots
from cosda_jax.review import frame as frames
from cosda_jax.review import masks, taught
from cosda_jax.review.belief import Lessons
from cosda_jax.review.blank import checked_name, with_added
from cosda_jax.review.models import Model
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.review.scorecard import Scorecard, estimate
from cosda_jax.review.target import Region
from cosda_jax.review.teacher import Teacher

FRAME_FILE = "frame.npz"


class Session:
    """Asks, takes answers, teaches and scores. Several may be open on one run."""

    def __init__(self, run: ReviewedRun) -> None:
        self.run, names = run, run.base.spec.classes.names
        run.folder.mkdir(exist_ok=True)
        self.journal = Journal(run.folder / ANSWERS_FILE, names, run.target.content)
        self.journal.migrate()
        self._frame: tuple[int, frames.Frame] | None = None  # with its file's time
        self._frame_lock = filelock.FileLock(run.folder / "frame.lock")
        self._taught_lock = filelock.FileLock(run.folder / "taught.lock")
        self._taught: tuple[Note, Model] | None = None
        self._masks: tuple[Masks, list[Encoded]] | None = None
        self._last_lessons: tuple[str, Lessons] | None = None
        self._teacher: Teacher | None = None
        self._teacher_lock = threading.Lock()

    @property
    def classes(self) -> Classes:
        """The run's classes, and then those that were added."""
        return with_added(self.run.base.spec.classes, self.journal.read().added)

    @property
    def can_check(self) -> bool:
        return bool(self.run.models or taught.read_note(self.run))

    @property
    def can_teach(self) -> bool:
        return self.run.base.has_frozen_encoder

    @property
    def frame(self) -> frames.Frame:
        """The pixels of unchanged images that checks come from. Drawing predicts the target."""
        path, answers = self.run.folder / FRAME_FILE, self.journal.read()
        if not (self._frame and path.exists() and self._frame[0] == path.stat().st_mtime_ns):
            with self._frame_lock:
                if not path.exists():  # with another seed each time, or the old checks would return
                    seed = self.run.settings.seed + len({*answers.frames, *answers.checks.values()})
                    frames.write_frame(path, frames.draw_frame(self.run, self._checked(), seed))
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
        if spots := self.teacher.choose(self.lessons(answers), answers.taken, count):
            self.journal.ask_teaching(spots)
        return spots

    def take(self, answers: Mapping[Spot, int | None]) -> int:
        """Records answers, and returns how many are new. None does not replace an earlier one."""
        with self.journal.held():
            given = self.journal.read().given
            return self.journal.answer(
                {s: given.get(s, IGNORE) if own is None else own for s, own in answers.items()}
            )

    def add_classes(self, names: Sequence[str]) -> None:
        """Appends classes, in a review from nothing."""
        with self.journal.held():
            for name in names:
                if not self.run.is_from_nothing:
                    raise CosdaError(
                        f"{self.run.workdir} was not trained on {name!r}. Only a review from "
                        "nothing can gain classes."
                    )
                self.journal.add_class(checked_name(name, self.classes))

    def named(self, answers: Answers) -> set[int]:
        """Returns the classes that a teaching answer or any paint names."""
        return {own for _, own in answers.told} | {own.answer for own in self.painted(answers)}

    def preview(self, region: Region) -> np.ndarray:
        """Returns the classes that all lessons so far spread to, without training a decoder."""
        self.require_teachable()
        if self.run.is_from_nothing and not self._inputs(self.journal.read()):
            return np.full((1, 1), IGNORE, np.uint8)
        return self.teacher.preview(self.lessons(self.journal.read()), region)

    def has_more_to_learn(self) -> bool:
        """Tells whether the taught model lags behind the answers, or the run has trained on."""
        note, answers = taught.read_note(self.run), self.journal.read()
        # With every answer set aside there are no inputs, and the model stays as it is.
        is_new = self._inputs(answers) not in ("", note and note.inputs)
        return self.can_teach and (is_new or bool(note and note.lags_behind(answers)))

    def learn(self) -> None:
        """Brings RUN/taught up to date with the answers."""
        if not self.has_more_to_learn():
            return
        answers = self.journal.read()
        if not (inputs := self._inputs(answers)):
            with self._taught_lock:
                return taught.remove_taught(self.run)
        learnt = self.teacher.learn(self.lessons(answers))
        with self._taught_lock:
            taught.write_taught(self.run, answers, inputs, learnt)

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
        if checks and models:
            checks, notes = self._counted(checks, answers)
        if models and any(own != IGNORE for own in checks.values()):
            frame, said = self.frame, np.array(list(checks.values()))
            predicted = {n: frames.predicted_classes(self.run, frame, m) for n, m in models.items()}
            pixels = frame.pixels_at(list(checks))
            estimates = estimate(
                frame.population, predicted, pixels, said, self.classes, frame.basis
            )
        notes += filter(None, [self.notice(), *self.run.unfinished.values()])
        if "taught" in models and self.has_more_to_learn():
            notes.append("The taught model has yet to learn the latest answers.")
        return Scorecard(
            self.classes,
            paths={name: model.path for name, model in models.items()},
            checks=list(checks.values()),
            teaching=len(answers.teaching),
            estimates=estimates,
            start=note.start if (note := taught.read_note(self.run)) else None,
            notes=notes,
            unfinished=set(self.run.unfinished),
            can_teach=self.can_teach,
            images=self.run.target.folder,
        )

    def require_teachable(self) -> None:
        if not self.can_teach:
            raise CosdaError(
                f"Only a run of `cosda adapt --config auto` can be taught, and {self.run.workdir} "
                "is not one. It can still be checked, with --ask check."
            )

    def checks(self, answers: Answers) -> list[Spot]:
        """Lists the checks that were asked from the present frame."""
        if not (answers.checks and self.can_check):  # so that no frame is drawn before it is needed
            return []
        frame = self.frame.digest
        images = self.journal.read().frames[frame]
        return [s for s, own in answers.checks.items() if own == frame and s.image in images]

    def notice(self) -> str:
        """Says which answers are set aside, if any are."""
        answers = self.journal.read()
        spots = [spot for spot, is_answered in answers.aside.items() if is_answered]
        strokes = [own for own in answers.strokes_aside if own.answer != IGNORE]
        names = some(sorted({*(own.image for own in spots), *(own.image for own in strokes)}), 3)
        what = taught.in_words(answers=len(spots), strokes=len(strokes))
        return (
            f"{what} are set aside, since their images have changed, are gone or cannot be read: "
            f"{names}. They count again when the images are back."
        ) * bool(what)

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

    @property
    def teacher(self) -> Teacher:
        """The first use encodes a sample of the target."""
        with self._teacher_lock:
            self._teacher = self._teacher or Teacher(self.run)
            return self._teacher

    def lessons(self, answers: Answers) -> Lessons:
        """Returns the same object until there is something else to learn."""
        key = f"{answers.lessons} {len(answers.teaching)}"
        if not (last := self._last_lessons) or last[0] != key:
            if answers.masks and (not self._masks or self._masks[0] != answers.masks):
                self._masks = (
                    answers.masks,
                    masks.encode_masks(self.run, self.classes, answers.masks),
                )
            classes = with_added(self.run.base.spec.classes, answers.added)
            unasked, tiles = (
                answers.given.keys() - answers.asked,
                self._masks[1] if self._masks else [],
            )
            lessons = Lessons(classes, answers.teaching, unasked, self.painted(answers), tiles)
            last = self._last_lessons = key, lessons
        return last[1]

    def painted(self, answers: Answers) -> dict[Stroke, list[Spot]]:
        """Lists random pixels of each stroke that has not been erased or painted over."""
        painted: dict[Stroke, list[Spot]] = {}
        by_image = sorted(answers.strokes, key=lambda stroke: stroke.image)
        for name, strokes in itertools.groupby(by_image, lambda stroke: stroke.image):
            painted |= painted_spots(list(strokes), self.run.target.size(name))
        return painted

    def _inputs(self, answers: Answers) -> str:
        return taught.inputs_digest(self.run, answers, self.named(answers))

    def _checked(self) -> dict[str, Model]:
        """Returns the models that a new frame is made for."""
        if not self.can_check:
            raise CosdaError("There is no model to check yet. Teach two classes or more first.")
        return self.run.models or self.models()
