"""A review of one run. The command and the page both work through it.

A check's spots are drawn at random, and their answers only ever score models. All other answers
only ever teach. So no model is scored on what it was trained on or chosen by.
"""

import functools
import hashlib
import json
import threading
from collections.abc import Mapping, Sequence

import cachetools
import filelock
import numpy as np

from cosda_jax.answers.journal import ANSWERS_FILE, Answers, Journal, Spot
from cosda_jax.answers.strokes import Stroke, painted_spots
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.errors import CosdaError, some
from cosda_jax.method.strata import next_spots
from cosda_jax.report.pages import image_folder
from cosda_jax.review import frame as frames
from cosda_jax.review import masks
from cosda_jax.review.blank import checked_name, with_added
from cosda_jax.review.reviewed_run import Model, ReviewedRun
from cosda_jax.review.scorecard import Scorecard, estimate
from cosda_jax.review.target import Region
from cosda_jax.review.taught import Taught, in_words
from cosda_jax.review.teacher import Teacher


class Session:
    """Asks, takes answers, teaches and scores. Several may be open on one run."""

    def __init__(self, run: ReviewedRun) -> None:
        self.run, names = run, run.base.spec.classes.names
        run.folder.mkdir(exist_ok=True)
        self.journal = Journal(run.folder / ANSWERS_FILE, names, run.target.content)
        self.journal.migrate()
        self.taught, self._frame_file = Taught(run), run.folder / "frame.npz"
        self._frame_lock = filelock.FileLock(run.folder / "frame.lock")
        self._frame_as_of = functools.lru_cache(1)(self._read_frame)
        # The first call encodes a sample of the target, and other threads wait for it.
        self.teacher = cachetools.cached({}, condition=threading.Condition())(lambda: Teacher(run))

    @property
    def classes(self) -> Classes:
        """The run's classes, and then those that were added."""
        return with_added(self.run.base.spec.classes, self.journal.read().added)

    @property
    def can_check(self) -> bool:
        return bool(self.run.models or self.taught.note)

    @property
    def can_teach(self) -> bool:
        return self.run.base.has_frozen_encoder

    @property
    def frame(self) -> frames.Frame:
        """The pixels of unchanged images that checks come from. Drawing predicts the target."""
        if not self.can_check:
            raise CosdaError("There is no model to check yet. Teach two classes or more first.")
        path, answers = self._frame_file, self.journal.read()
        with self._frame_lock:
            if not path.exists():  # with another seed each time, or the old checks would return
                seed = self.run.settings.seed + len({*answers.frames, *answers.checks.values()})
                frames.draw_frame(path, self.run, self.run.models or self.models(), seed)
            written = path.stat().st_mtime_ns
        return self._frame_as_of(written)

    def restart_checks(self) -> None:
        """Draws a new frame. The old one is kept, so that its checks can be made to count again."""
        self._frame_file.replace(self._frame_file.with_stem(f"frame-{self.frame.digest}"))
        _ = self.frame

    def ask_checks(self, count: int) -> list[Spot]:
        """Draws new checks, and records that they were asked."""
        if not (frame := self.frame).regions:
            raise CosdaError(
                "Every image that checks are drawn from has changed or is gone. Put the images "
                "back, or start the checks again: under Results on the page, or by deleting "
                f"{self._frame_file}."
            )
        with self.journal.held():
            answers = self.journal.read()
            free = np.ones(frame.places.shape[1], bool)
            free[frame.pixels_at(answers.taken)] = False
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
        if spots := self.teacher().choose(self.journal.read(), count):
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
        return self.teacher().preview(self.journal.read(), region)

    def has_more_to_learn(self) -> bool:
        """Tells whether the taught model lags behind the answers, or the run has trained on."""
        note, answers = self.taught.note, self.journal.read()
        # With every answer set aside there are no inputs, and the model stays as it is.
        is_new = self._inputs(answers) not in ("", note and note.inputs)
        return self.can_teach and (is_new or bool(note and note.lags_behind(answers)))

    def learn(self) -> None:
        """Brings RUN/taught up to date with the answers."""
        if not self.has_more_to_learn():
            return
        answers = self.journal.read()
        if inputs := self._inputs(answers):
            self.taught.write(answers, inputs, self.teacher().learn(answers))
        else:
            self.taught.remove()

    def models(self) -> dict[str, Model]:
        """Returns the run's models, and the taught one if there is one."""
        return self.run.models | ({"taught": own} if (own := self.taught.model()) else {})

    def results(self) -> Scorecard:
        """Scores every model on the checks that have been answered."""
        answers, models, estimates, notes = self.journal.read(), self.models(), None, list[str]()
        checks = {spot: answers.given[spot] for spot in answers.checks if spot in answers.given}
        if checks and models:
            checks, notes = self._counted(checks, answers)
        if models and any(own != IGNORE for own in checks.values()):
            frame, said = self.frame, np.array(list(checks.values()))
            predicted = {n: frames.predicted_classes(self.run, frame, m) for n, m in models.items()}
            pixels, classes = frame.pixels_at(checks), self.classes
            estimates = estimate(frame.population, predicted, pixels, said, classes, frame.basis)
        notes += filter(None, [self.notice(), *self.run.unfinished.values()])
        if "taught" in models and self.has_more_to_learn():
            notes.append("The taught model has yet to learn the latest answers.")
        return Scorecard(
            self.classes,
            paths={name: model.path for name, model in models.items()},
            checks=list(checks.values()),
            teaching=len(answers.teaching),
            estimates=estimates,
            start=note.start if (note := self.taught.note) else None,
            notes=notes,
            unfinished=set(self.run.unfinished),
            can_teach=self.can_teach,
            images=str(image_folder(self.run.target.dataset)),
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
        what = in_words(answers=len(spots), strokes=len(strokes))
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
                f"check all {len(target.names)}, delete {self._frame_file}."
            )
        return counted, notes

    def painted(self, answers: Answers) -> dict[Stroke, list[Spot]]:
        return painted_spots(answers.strokes, self.run.target.size)

    def _read_frame(self, _written: int) -> frames.Frame:
        frame = frames.read_frame(self._frame_file)
        self.journal.add_frame(frame.digest, [own.image for own in frame.regions.values()])
        return frame.only(self.journal.read().frames[frame.digest])

    def _inputs(self, answers: Answers) -> str:
        """Hashes all that teaching depends on. It is empty if there is too little to learn from."""
        if not answers.masks and len(self.named(answers)) < (2 if self.run.is_from_nothing else 1):
            return ""
        given = answers.masks and [own for own in answers.masks if own]
        models = [model.digest for model in self.run.models.values()]
        inputs = answers.told, given, models, *answers.added, *(x.digest for x in answers.strokes)
        return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()
