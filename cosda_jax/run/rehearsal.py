"""The pace of a dry run, which times a little of each long loop and counts the rest."""

import copy
import itertools
import logging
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

_COMPILATION = "/jax/core/compile/backend_compile_duration"
_WARM_UP_STEPS = 3  # which compile, and fill the queue of batches
_FEWEST_STEPS, _USUAL_STEPS, _FEWEST_SECONDS, _MOST_SECONDS = 3, 12, 1.0, 20.0  # that are timed
_TIMED_SHARE = 0.03  # of the steps to come, since a machine's speed drifts over seconds


class Rehearsal(Pace):
    """Cuts a run's loops short, and keeps the clock that the real run would show."""

    def __init__(self, folder: Path) -> None:
        self.cache_folder, self.skipped_cache_bytes = folder / CACHE_FOLDER, 0.0
        self.saves: dict[Trainer, set[int]] = {}  # the steps at which each would really save
        self.skipped_seconds, self.step_seconds, self.planned_memory = 0.0, 0.0, 0
        self.compile_seconds = 0.0  # which a real run is spared
        self._validations: Sequence[int] = ()  # of the real run
        self._stretch: tuple[Trainer, int] | None = None
        self._times: list[float] = []
        self._trained_at = 0.0

    def now(self) -> float:
        """Returns the seconds that a real run's clock would show."""
        return time.monotonic() + self.skipped_seconds - self.compile_seconds

    def note_duration(self, event: str, duration_secs: float, **_: Any) -> None:
        """Listens to JAX, to take the compilations that its cache keeps off the clock."""
        config: Any = jax.config
        is_cached = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
        is_long = duration_secs >= max(config.jax_persistent_cache_min_compile_time_secs, 1)
        if event == _COMPILATION and is_cached and is_long:
            self.compile_seconds += duration_secs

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
        logging.disable()  # the checks are over, and a rehearsal's losses and scores mean nothing
        # Once the teacher has waited, the step is another program.
        every, waiting = trainer.settings.checkpoint_every, waiting_steps(trainer.settings)
        goal = waiting if trainer.step <= waiting < end else end
        if self._stretch != (trainer, goal):
            self._stretch, self._times = (trainer, goal), []
        self._times.append(time.monotonic())
        durations, left = np.diff(self._times), goal - trainer.step
        timed = durations[_WARM_UP_STEPS - 1 :]
        if left and not _is_enough(timed, left):
            return
        pace = float(timed.mean() if len(timed) else durations[-1:].sum())
        self.step_seconds += pace * (len(self._times) + left)
        self.skipped_seconds += pace * left
        self.planned_memory = max(self.planned_memory, _planned_memory())

        saves = self.saves.setdefault(trainer, set())
        saves |= {*self._validations, end}  # which the rehearsal makes, or has counted
        if periodic := set(range(every, goal + 1, every)) - saves:
            jax.block_until_ready(trainer.state)
            start = time.monotonic()
            trainer.save()  # one is made, to time it. At the end, it is the one that was due.
            skipped = len(periodic) - (trainer.step < end)
            self.skipped_seconds += skipped * (time.monotonic() - start)
            saves |= periodic
        trainer.step, self._trained_at = goal, self.now()


def _is_enough(durations: np.ndarray, steps_left: int) -> bool:
    count, seconds = len(durations), durations.sum()
    if seconds >= _MOST_SECONDS:
        return count >= _FEWEST_STEPS
    return seconds >= _FEWEST_SECONDS and count >= max(_USUAL_STEPS, _TIMED_SHARE * steps_left)


def _planned_memory() -> int:
    programs = jax.extend.backend.get_backend().live_executables()
    return max(
        plan.argument_size_in_bytes
        + plan.temp_size_in_bytes
        + plan.output_size_in_bytes
        - plan.alias_size_in_bytes
        for plan in (program.get_compiled_memory_stats() for program in programs)
    )
