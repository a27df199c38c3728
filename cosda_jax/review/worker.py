"""Does a review's slow work behind the page, so that the next spot never waits for it."""

import logging
import threading
from collections.abc import Callable

from cosda_jax.answers.strokes import Spot, Stroke
from cosda_jax.errors import CosdaError
from cosda_jax.review.gallery import Ranking
from cosda_jax.review.session import Session

BATCH = 25  # answers, after which the decoder learns and the spots are chosen anew
_SPARE = 25  # spots, to go on with meanwhile
_PAUSE = 10.0  # seconds without an answer, after which it learns what it lacks

_log = logging.getLogger(__name__)


class Worker(threading.Thread):
    """A thread that chooses spots, learns and ranks the gallery, in that order of need."""

    def __init__(self, session: Session) -> None:
        super().__init__(daemon=True)
        self._session, self.ranking = session, Ranking(session)
        self.activity = self.error = ""
        self._spots: list[Spot] | None = None
        self._batch_start = 0  # the number of teaching answers when the spots were chosen
        self._strokes: list[Stroke] = []  # at that time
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
        needs_spots = self._wants_spots or self.spots() is None or self.in_batch() >= BATCH
        if (session := self._session).can_teach and needs_spots:
            return "choosing", self._choose
        if self._wants_learning:
            self._wants_learning = False
            if session.has_more_to_learn():
                self._wants_spots = session.journal.read().strokes != self._strokes
                return "learning", session.learn
        if session.can_teach and self._warm_classes != len(session.classes):
            self._warm_classes = len(session.classes)
            return "", lambda: session.teacher.warm_up(session.lessons(session.journal.read()))
        if self._wants_ranking and self.ranking.remaining:
            return "ranking", self.ranking.measure_next
        return "", self._rest

    def _rest(self) -> None:
        if not self._wake.wait(_PAUSE):  # the tab may have been closed
            self._wants_learning = True

    def _choose(self) -> None:
        answers = self._session.journal.read()
        self._spots = self._session.ask_teaching(BATCH + _SPARE)
        self._batch_start, self._strokes = len(answers.teaching), answers.strokes
        self._wants_learning, self._wants_spots = True, False
