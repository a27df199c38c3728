"""Does a review's slow work behind the page, so that the next spot never waits for it."""

import logging
import threading
from collections.abc import Callable

import numpy as np
from PIL import Image

from cosda_jax.answers.strokes import Spot
from cosda_jax.data.pictures.pixels import resize_label
from cosda_jax.errors import CosdaError
from cosda_jax.method.consistency import agreement_counts, class_agreement
from cosda_jax.review.reviewed_run import predict
from cosda_jax.review.session import Session
from cosda_jax.review.target import Region

BATCH = 25  # answers, after which the decoder learns
# The spots are chosen anew after so many answers, with some to go on with meanwhile.
_FRESH, _SPARE = 10, 20
_PAUSE = 10.0  # seconds without an answer, after which it learns what it lacks
_SPECK_SHARE = 0.005  # of a region: a class with fewer pixels does not count there

_log = logging.getLogger(__name__)


class Worker(threading.Thread):
    """A thread that chooses spots, learns and ranks the gallery, in that order of need."""

    def __init__(self, session: Session) -> None:
        super().__init__(daemon=True)
        self._session, self.ranking = session, Ranking(session)
        self.activity = self.error = ""
        self._spots: list[Spot] | None = None
        self._chosen_for = session.journal.read()  # the answers when the spots were chosen
        self._batch_start = len(self._chosen_for.teaching)
        self._wants_learning, self._wants_ranking, self._is_stopped = True, False, False
        self._wants_spots, self._warm_classes = False, 0
        self._wake = threading.Event()

    def spots(self) -> list[Spot] | None:
        """Returns the open spots to teach with, or None while there are none but will be."""
        given, spots = self._session.journal.read().given, self._spots
        return spots and ([spot for spot in spots if spot not in given] or None)

    def in_batch(self) -> int:
        return max(len(self._session.journal.read().teaching) - self._batch_start, 0)

    def request(
        self, *, spots: bool = False, learning: bool = False, ranking: bool = False
    ) -> None:
        """Wakes the thread. Being asked to learn also makes it try again after an error."""
        self._wants_spots |= spots
        self._wants_ranking |= ranking
        if learning:
            self._wants_learning, self.error = True, ""
        self._wake.set()

    def stop(self) -> None:
        """Waits for the task in hand."""
        self._is_stopped = True
        self._wake.set()
        self.join()

    def run(self) -> None:
        while not self._is_stopped:
            self._wake.clear()
            try:
                self.activity, task = self._next_task()
                task()
            except (CosdaError, OSError) as error:
                self.error = str(error)
                _log.warning("%s", error)
            except Exception as error:  # the page must not wait for a thread that has died
                self.error = f"{type(error).__name__}: {error}"
                _log.exception("The work behind the page failed: %r", error)

    def _next_task(self) -> tuple[str, Callable[[], object]]:
        if self.error:
            return "", self._wake.wait
        session, answers = self._session, self._session.journal.read()
        is_due = len(answers.teaching) >= len(self._chosen_for.teaching) + _FRESH
        if session.can_teach and (is_due or self._wants_spots or self.spots() is None):
            return "choosing", self._choose
        if self._wants_learning or self.in_batch() >= BATCH:
            self._wants_learning, self._batch_start = False, len(answers.teaching)
            if session.has_more_to_learn():
                self._wants_spots = answers.strokes != self._chosen_for.strokes
                return "learning", session.learn
        if session.can_teach and self._warm_classes != len(session.classes):
            self._warm_classes = len(session.classes)
            return "", lambda: session.teacher().warm_up(answers)
        if self._wants_ranking and self.ranking.remaining:
            return "ranking", self.ranking.measure_next
        return "", self._rest

    def _rest(self) -> None:
        if not self._wake.wait(_PAUSE):  # the tab may have been closed
            self._wants_learning = True

    def _choose(self) -> None:
        self._chosen_for, self._wants_spots = self._session.journal.read(), False
        self._spots = self._session.ask_teaching(_FRESH + _SPARE)


class Ranking:
    """Orders the gallery by how far the run's prediction of each region changes in a mirror."""

    def __init__(self, session: Session) -> None:
        run = session.run
        self._target, self._model, self._cache = run.target, run.base, run.cache
        self._regions: list[Region] = []
        self._agreement: list[float] = []
        if not run.is_from_nothing:  # there, the images keep the order of their names
            self._regions = list(session.frame.regions.values())
            self._key = session.frame.cache_key("stability", self._model)
            if (cached := self._cache.get(self._key)) is not None:
                self._agreement = cached.tolist()

    @property
    def remaining(self) -> int:
        return len(self._regions) - len(self._agreement)

    def measure_next(self) -> None:
        """Averages the agreement of the classes that either prediction shows."""
        image, no_data = self._target.view(region := self._regions[len(self._agreement)])
        size = self._target.seen_size(region.image, image.size)
        plain = predict(self._model.segmenter, image, size).classes
        image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        mirrored = predict(self._model.uncached_segmenter, image, size).classes
        has_data = ... if no_data is None else ~resize_label(no_data, size)
        counts = agreement_counts(
            plain[has_data], mirrored[:, ::-1][has_data], len(self._model.spec.classes)
        )
        shown = counts.sum(0) + counts.sum(1) > _SPECK_SHARE * counts.sum()
        self._agreement.append(class_agreement(counts)[shown].mean() if shown.sum() > 1 else 1)
        self._cache.put(self._key, np.array(self._agreement))

    def images(self) -> dict[str, tuple[int, int]]:
        """Lists every image, the measured ones first, with a corner of its least stable region."""
        listed: dict[str, tuple[int, int]] = {}
        for index in np.argsort(self._agreement, kind="stable"):
            listed.setdefault(self._regions[index].image, self._regions[index].box[:2])
        return listed | {name: (0, 0) for name in self._target.names if name not in listed}
