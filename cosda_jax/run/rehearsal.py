"""The pace of a dry run, which times a little of each long loop and counts the rest."""

import copy
import dataclasses
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.extend
import numpy as np

from cosda_jax.encoded.cache import CACHE_FOLDER
from cosda_jax.pace import Pace
from cosda_jax.run import disk
from cosda_jax.run.trainer import Trainer, waiting_steps
from cosda_jax.run_folder import RunFolder, step_folders

_WARM_UP_STEPS = 3  # which compile, and fill the queue of batches
_FEWEST_STEPS, _USUAL_STEPS, _FEWEST_SECONDS, _MOST_SECONDS = 3, 12, 1.0, 20.0  # that are timed
_TIMED_SHARE = 0.03  # of the steps to come, since a machine's speed drifts over seconds


@dataclasses.dataclass
class _Watched:
    """A trainer in rehearsal."""

    trainer: Trainer
    saves: set[int] = dataclasses.field(default_factory=set)  # the steps of a real run's
    save_seconds: float | None = None

    def time_of_saves(self, count: int) -> float:
        """Returns the seconds to add for `count` saves. The very first is made, to time it."""
        if self.save_seconds is None:
            jax.block_until_ready(self.trainer.state)
            start = time.monotonic()
            self.trainer.save()
            self.save_seconds, count = time.monotonic() - start, count - 1
        return count * self.save_seconds

    def checkpoint_bytes(self) -> int:
        return max(map(disk.size_of, step_folders(self.trainer.folder)), default=0)

    def prunes(self) -> bool:
        """Tells whether a real run saves more checkpoints than it keeps."""
        return len(self.saves) > self.trainer.settings.keep_checkpoints

    def skipped_bytes(self) -> float:
        """Returns the bytes of checkpoints and logs that a real run ends with, beyond these."""
        trainer, settings, run = self.trainer, self.trainer.settings, RunFolder(self.trainer.folder)
        kept = min(len(self.saves), settings.keep_checkpoints) * self.checkpoint_bytes()
        logs = disk.size_of(run.metrics_file) + disk.size_of(run.tensorboard)
        more_rows = max(trainer.step / settings.log_every / len(trainer.log.rows) - 1, 0)
        return kept - disk.size_of(run.checkpoints) + more_rows * logs


class Rehearsal(Pace):
    """Cuts a run's loops short, and keeps the clock that the real run would show."""

    def __init__(self, folder: Path) -> None:
        self.cache_folder, self.skipped_cache_bytes = folder / CACHE_FOLDER, 0.0
        self.trainers: dict[Path, _Watched] = {}
        self.skipped_seconds, self.step_seconds, self.planned_memory = 0.0, 0.0, 0
        self._validations: Sequence[int] = ()  # of the real run
        self._stretch: tuple[Path, int] | None = None
        self._times: list[float] = []
        self._trained_at = 0.0

    def now(self) -> float:
        """Returns the seconds that a real run's clock would show."""
        return time.monotonic() + self.skipped_seconds

    def validations(self, steps: Sequence[int]) -> Iterator[int]:
        """Yields the first and the last. Each other counts like the last, as the first compiles."""
        self._validations = steps
        yield from dict.fromkeys((steps[0], steps[-1]))
        self.skipped_seconds += max(len(steps) - 2, 0) * (self.now() - self._trained_at)
        self._validations = ()

    def over(
        self,
        work: Callable[[Sequence[int]], Iterable[Any]],
        indices: Sequence[int],
        sample: int = 8,
        key: Callable[[int], Any] | None = None,
    ) -> Iterator[Any]:
        """Warms up on one sample of the images, and times another."""
        if len(indices) <= 2 * sample:
            yield from work(indices)
            return
        kept = list[Any]()
        places = [index * len(indices) // (2 * sample) for index in range(2 * sample)]
        for part in (places[::2], places[1::2]):
            start, cached = self.now(), disk.size_of(self.cache_folder)
            for result in work([indices[place] for place in part]):
                kept += [result] if key else []
                yield result
        skipped = [indices[place] for place in sorted(set(range(len(indices))) - set(places))]
        times = len(skipped) / sample
        self.skipped_seconds += times * (self.now() - start)
        self.skipped_cache_bytes += times * (disk.size_of(self.cache_folder) - cached)
        if key:
            start = self.now()
            for item, (_, value) in zip(skipped, itertools.cycle(kept), strict=False):
                stand_in: Any = key(item), copy.deepcopy(value)
                yield stand_in
            self.skipped_seconds -= self.now() - start  # these items are already counted

    def after_step(self, trainer: Trainer, end: int) -> None:
        """Notes a step. Once enough are timed, it moves the trainer and the clock on."""
        watched = self.trainers.setdefault(trainer.folder, _Watched(trainer))
        # Once the teacher has waited, the step is another program.
        every, waiting = trainer.settings.checkpoint_every, waiting_steps(trainer.settings)
        goal = waiting if trainer.step <= waiting < end else end
        if self._stretch != (trainer.folder, goal):
            self._stretch, self._times = (trainer.folder, goal), []
            watched.saves |= {*_periodic_saves(every, 0, end), *self._validations, end}
        self._times.append(time.monotonic())
        # A step that follows a save would seem slow, unless every step does.
        durations = np.diff(self._times)
        follows_save = np.arange(trainer.step - len(durations), trainer.step) % every == 0
        is_warm = np.arange(len(durations)) >= _WARM_UP_STEPS - 1
        timed = durations[is_warm & (~follows_save | (every == 1))]
        if trainer.step < goal and not _is_enough(timed, goal - trainer.step):
            return
        pace = float(np.mean(timed if len(timed) else durations[-1:] if len(durations) else 0))
        self.step_seconds += pace * (len(self._times) + goal - trainer.step)
        self.planned_memory = max(self.planned_memory, _planned_memory())
        self.skipped_seconds += pace * (goal - trainer.step)
        saves = set(_periodic_saves(every, trainer.step, goal)) - {goal, *self._validations}
        if saves and every > 1:
            self.skipped_seconds += watched.time_of_saves(len(saves))
        trainer.step, self._trained_at = goal, self.now()


def _is_enough(durations: np.ndarray, steps_left: int) -> bool:
    count, seconds = len(durations), durations.sum()
    if seconds >= _MOST_SECONDS:
        return count >= _FEWEST_STEPS
    return seconds >= _FEWEST_SECONDS and count >= max(_USUAL_STEPS, _TIMED_SHARE * steps_left)


def _periodic_saves(every: int, start: int, end: int) -> range:
    return range(-(-max(start, 1) // every) * every, end + 1, every)


def _planned_memory() -> int:
    programs = jax.extend.backend.get_backend().live_executables()
    return max(
        plan.argument_size_in_bytes
        + plan.temp_size_in_bytes
        + plan.output_size_in_bytes
        - plan.alias_size_in_bytes
        for plan in (program.get_compiled_memory_stats() for program in programs)
    )
