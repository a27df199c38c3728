"""Estimates a run's time, memory and disk by rehearsing its recipe in a scratch folder."""

import contextlib
import copy
import itertools
import logging
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.extend
import numpy as np

from cosda_jax import devices
from cosda_jax.encoded.cache import CACHE_FOLDER, MOST_BYTES
from cosda_jax.errors import CosdaError
from cosda_jax.pace import Pace
from cosda_jax.run.trainer import Trainer, waiting_steps
from cosda_jax.run.workdir import in_words, size_of
from cosda_jax.run_folder import RunFolder, step_folders
from cosda_jax.weights import store

_COMPILATION = "/jax/core/compile/backend_compile_duration"
_WARM_UP_STEPS = 3  # which compile, and fill the queue of batches
_FEWEST_STEPS, _USUAL_STEPS, _FEWEST_SECONDS, _MOST_SECONDS = 3, 12, 1.0, 20.0  # that are timed
_TIMED_SHARE = 0.03  # of the steps to come, since a machine's speed drifts over seconds

_log = logging.getLogger(__name__)


class Rehearsal(Pace):
    """The pace of a dry run. It cuts loops short, and keeps the clock of the real run."""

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
            start, cached = self.now(), size_of(self.cache_folder)
            for result in work([indices[place] for place in part]):
                kept += [result] if key else []
                yield result
        skipped = [indices[place] for place in sorted(set(range(len(indices))) - set(places))]
        times = len(skipped) / sample
        self.skipped_seconds += times * (self.now() - start)
        self.skipped_cache_bytes += times * (size_of(self.cache_folder) - cached)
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


class Estimate:
    """What a run is expected to take, in seconds and bytes, given its rehearsal in `folder`."""

    def __init__(self, rehearsal: Rehearsal, seconds: float, folder: Path, free_disk: int) -> None:
        self._rehearsal, self.seconds, self.free_disk = rehearsal, seconds, free_disk
        self.steps = sum(trainer.step for trainer in rehearsal.saves)  # of all stages
        sampled = size_of(rehearsal.cache_folder)
        # The part of the disk that holds tokens, and shrinks to fit.
        self.cache = min(sampled + rehearsal.skipped_cache_bytes, MOST_BYTES)
        self.disk = size_of(folder) - sampled + self.cache  # at the end
        self.checkpoint, pruning = 0, []
        for trainer, saves in rehearsal.saves.items():
            run, keep = RunFolder(trainer.folder), trainer.settings.keep_checkpoints
            each = max(map(size_of, step_folders(run.path)), default=0)
            self.disk += min(len(saves), keep) * each - size_of(run.checkpoints)
            logs = size_of(run.metrics_file) + size_of(run.tensorboard)
            rows = trainer.step / trainer.settings.log_every
            self.disk += logs * max(rows / len(trainer.log.rows) - 1, 0)
            self.checkpoint = max(self.checkpoint, each)
            pruning += [trainer] * (len(saves) > keep)
        # A run that prunes also holds the checkpoint that it is writing, and each stage's best.
        spare = bool(pruning) + sum(bool(trainer.log.best()) for trainer in pruning)
        self.peak_disk = self.disk + spare * self.checkpoint

    def __str__(self) -> str:
        size, minutes, timed = in_words, round(self.seconds / 60), self._rehearsal
        duration = f"{minutes // 60} h {minutes % 60} min" if minutes >= 60 else f"{minutes} min"
        peak = f"; this process took up to {size(most)}" if (most := _peak_memory()) else ""
        compiled = f". Compiling took {timed.compile_seconds:.0f} s more, and is now cached."
        compiled *= timed.compile_seconds > 0
        short = " That is too little." if self.peak_disk - self.cache > self.free_disk else ""
        tokens = f" and a cache of {size(self.cache)}" if self.cache else ""
        return (
            f"Dry run on {jax.device_count()} x {jax.devices()[0].device_kind}. The data and the "
            "weights passed their checks, and nothing was kept.\n"
            f"Time:   about {duration if minutes >= 10 else f'{self.seconds:.0f} s'} for all "
            f"stages, with {self.steps:,} steps at {timed.step_seconds / self.steps:.3g} s each"
            f"{compiled}\nMemory: {size(timed.planned_memory)} planned on each device{peak}\n"
            f"Disk:   {size(self.disk)} at the end, and up to {size(self.peak_disk)} on the way, "
            f"with checkpoints of {size(self.checkpoint)}{tokens}. {size(self.free_disk)} is free."
            f"{short}"
        )


def dry_run(run: Callable[[Path, Pace], object], folder: Path) -> Estimate:
    """Rehearses `run`, which trains in a given folder and at a given pace, in place of `folder`."""
    if not devices.is_alone():
        raise CosdaError("--dry-run times one host. Leave out --coordinator, and run it on one.")
    place = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if store.holds_network(folder):
        _log.warning("%s holds a run. The estimate is for a whole run, from its start.", folder)
    try:  # on the run's own disk, so that saving takes as long as it will
        scratch = tempfile.TemporaryDirectory(prefix=".cosda-dry-run-", dir=place)
    except OSError as error:
        raise CosdaError(
            f"Cannot use {folder}: {error.strerror}. Choose another --workdir."
        ) from error
    rehearsal, free = Rehearsal(Path(scratch.name)), shutil.disk_usage(place).free
    with scratch, contextlib.ExitStack() as stack:
        jax.monitoring.register_event_duration_secs_listener(listener := rehearsal.note_duration)
        stack.callback(jax.monitoring.unregister_event_duration_listener, listener)
        stack.callback(logging.disable, logging.NOTSET)  # which the first step sets
        start = rehearsal.now()
        run(Path(scratch.name), rehearsal)
        return Estimate(rehearsal, rehearsal.now() - start, Path(scratch.name), free)


def _peak_memory() -> int:
    """Returns the most bytes that this process has held, or 0 if the system does not tell."""
    if sys.platform == "win32":
        return 0
    import resource  # which Windows lacks

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
