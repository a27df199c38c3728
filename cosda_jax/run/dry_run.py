"""Estimates a run's time, memory and disk by rehearsing its recipe in a scratch folder."""

import contextlib
import dataclasses
import logging
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np

from cosda_jax import devices, rehearsal
from cosda_jax.errors import CosdaError
from cosda_jax.rehearsal import Rehearsal
from cosda_jax.run import disk
from cosda_jax.run.trainer import Trainer
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import store

_WARM_UP_STEPS = 3  # which compile, and fill the queue of batches
_FEWEST_STEPS, _USUAL_STEPS, _FEWEST_SECONDS, _MOST_SECONDS = 3, 12, 1.0, 20.0  # that are timed
_TIMED_SHARE = 0.03  # of the steps to come, since a machine's speed drifts over seconds
_COMPILATION = "/jax/core/compile/backend_compile_duration"

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What a run is expected to take, in seconds and bytes."""

    seconds: float
    compile_seconds: float  # which the real run is spared
    steps: int  # of all stages
    step_seconds: float
    planned_memory: int  # of the largest compiled program, on each device
    peak_memory: int  # of this process, or 0 if the system does not tell
    checkpoint: float
    disk: float  # at the end
    peak_disk: float
    free_disk: int

    def __str__(self) -> str:
        size, minutes = disk.in_words, round(self.seconds / 60)
        duration = f"{minutes // 60} h {minutes % 60} min" if minutes >= 60 else f"{minutes} min"
        peak = f"; this process took up to {size(self.peak_memory)}" if self.peak_memory else ""
        compiled = f". Compiling took {self.compile_seconds:.0f} s more, and is now cached."
        compiled *= self.compile_seconds > 0
        short = " That is too little." if self.peak_disk > self.free_disk else ""
        return (
            f"Dry run on {jax.device_count()} x {jax.devices()[0].device_kind}. The data and the "
            "weights passed their checks, and nothing was kept.\n"
            f"Time:   about {duration if minutes >= 10 else f'{self.seconds:.0f} s'} for all "
            f"stages, with {self.steps:,} steps at {self.step_seconds:.3g} s each{compiled}\n"
            f"Memory: {size(self.planned_memory)} planned on each device{peak}\n"
            f"Disk:   {size(self.disk)} at the end, and up to {size(self.peak_disk)} on the way, "
            f"with checkpoints of {size(self.checkpoint)}. {size(self.free_disk)} is free.{short}"
        )


def dry_run(run: Callable[[Path], object], folder: Path) -> Estimate:
    """Rehearses `run`, which trains in the folder that it is given, in place of `folder`."""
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
    timer, free = _StepTimer(), shutil.disk_usage(place).free
    clock = Rehearsal(timer.on_step)
    with (
        scratch,
        rehearsal.of(clock),
        _without_cached_compilations(clock) as compilations,
        timer.quiet_afterwards(),
    ):
        start = clock.now()
        run(Path(scratch.name))
        seconds = clock.now() - start
        sizes = [own.disk() for own in timer.trainers.values()]
        at_end = disk.size_of(Path(scratch.name)) + sum(own.for_good for own in sizes)
    steps = sum(own.trainer.step for own in timer.trainers.values())
    return Estimate(
        seconds=seconds,
        compile_seconds=sum(compilations),
        steps=steps,
        step_seconds=timer.step_seconds / steps,
        planned_memory=timer.planned_memory,
        peak_memory=_peak_memory(),
        checkpoint=max(own.checkpoint for own in sizes),
        disk=at_end,
        peak_disk=at_end + sum(x.for_best for x in sizes) + max(x.while_saving for x in sizes),
        free_disk=free,
    )


class _Disk(NamedTuple):
    """The bytes of one trainer's checkpoint, and those that a real run adds to the rehearsal's."""

    checkpoint: float
    for_good: float
    for_best: float  # if the best checkpoint is not among the newest
    while_saving: float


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

    def disk(self) -> _Disk:
        trainer, settings = self.trainer, self.trainer.settings
        present = list(map(disk.size_of, store.step_folders(trainer.folder))) or [0]
        each = present[-1]
        saves = len(self.saves | set(_periodic_saves(settings.checkpoint_every, 0, trainer.step)))
        kept, rows = min(saves, settings.keep_checkpoints), trainer.log.rows
        logs = RunFolder(trainer.folder).metrics_file, RunFolder(trainer.folder).tensorboard
        more_rows = max(trainer.step / settings.log_every / len(rows) - 1, 0)
        for_good = kept * each - sum(present) + more_rows * sum(map(disk.size_of, logs))
        has_best = saves > kept and bool(trainer.log.best())
        return _Disk(each, for_good, each * has_best, each * (saves > kept + has_best))


class _StepTimer:
    """Times a few steps of each stage, and skips the others."""

    def __init__(self) -> None:
        self.trainers: dict[Path, _Watched] = {}
        self.step_seconds, self.planned_memory = 0.0, 0
        self._stretch: tuple[Path, int] | None = None
        self._times: list[float] = []

    def on_step(self, clock: Rehearsal, trainer: Trainer, end: int) -> None:
        """Notes a step. Once enough are timed, it moves the trainer and the clock on."""
        watched = self.trainers.setdefault(trainer.folder, _Watched(trainer))
        watched.saves |= {end, *clock.validations}
        # Once the teacher has waited, the step is another program.
        settings, teacher = trainer.settings, trainer.settings.teacher
        waiting = int(teacher.wait_share * settings.steps) if teacher.enabled else 0
        goal = waiting if trainer.step <= waiting < end else end
        if self._stretch != (trainer.folder, goal):
            self._stretch, self._times = (trainer.folder, goal), []
        self._times.append(time.monotonic())
        # A step that follows a save would seem slow, unless every step does.
        every, durations = settings.checkpoint_every, np.diff(self._times)
        follows_save = np.arange(trainer.step - len(durations), trainer.step) % every == 0
        is_timed = (np.arange(len(durations)) >= _WARM_UP_STEPS - 1) & (
            ~follows_save | (every == 1)
        )
        timed = durations[is_timed]
        if trainer.step < goal and not _is_enough(timed, goal - trainer.step):
            return
        pace = float(np.mean(timed if len(timed) else durations[-1:] if len(durations) else 0))
        self.step_seconds += pace * (len(self._times) + goal - trainer.step)
        self.planned_memory = max(self.planned_memory, _planned_memory())
        clock.skipped_seconds += pace * (goal - trainer.step)
        saves = set(_periodic_saves(every, trainer.step, goal)) - {goal, *clock.validations}
        if saves and every > 1:
            clock.skipped_seconds += watched.time_of_saves(len(saves))
        trainer.step = goal

    @contextlib.contextmanager
    def quiet_afterwards(self) -> Iterator[None]:
        """Shows the checks' messages, but no losses or scores, which mean nothing here."""

        def is_before_training(_: logging.LogRecord) -> bool:
            return not self.trainers

        handlers = logging.getLogger("cosda_jax").handlers
        for handler in handlers:
            handler.addFilter(is_before_training)
        try:
            yield
        finally:
            for handler in handlers:
                handler.removeFilter(is_before_training)


def _is_enough(durations: np.ndarray, steps_left: int) -> bool:
    count, seconds = len(durations), durations.sum()
    if seconds >= _MOST_SECONDS:
        return count >= _FEWEST_STEPS
    return seconds >= _FEWEST_SECONDS and count >= max(_USUAL_STEPS, _TIMED_SHARE * steps_left)


def _periodic_saves(every: int, start: int, end: int) -> range:
    return range(-(-max(start, 1) // every) * every, end + 1, every)


@contextlib.contextmanager
def _without_cached_compilations(clock: Rehearsal) -> Iterator[list[float]]:
    """Takes compilations that the cache keeps off the clock, and lists their seconds."""
    config: Any = jax.config
    durations: list[float] = []
    is_cached = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir

    def note(event: str, duration_secs: float, **_: Any) -> None:
        is_long = duration_secs >= max(config.jax_persistent_cache_min_compile_time_secs, 1)
        if event == _COMPILATION and is_cached and is_long:
            clock.skipped_seconds -= duration_secs
            durations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield durations
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def _planned_memory() -> int:
    programs = jax.extend.backend.get_backend().live_executables()
    return max(
        plan.argument_size_in_bytes
        + plan.temp_size_in_bytes
        + plan.output_size_in_bytes
        - plan.alias_size_in_bytes
        for plan in (program.get_compiled_memory_stats() for program in programs)
    )


def _peak_memory() -> int:
    if sys.platform == "win32":
        return 0
    import resource  # which Windows lacks

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
